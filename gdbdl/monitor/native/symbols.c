/* Walks the list of objects that the loader keeps for debuggers, and their hash tables (System V gABI, chapter 5). */
#define _GNU_SOURCE
#include "symbols.h"

#include <link.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define VERSION_HIDDEN 0x8000
#define VERSION_NONE 1

/* Each C library has one of the two. */
extern struct r_debug _r_debug __attribute__((weak));
extern struct r_debug *_dl_debug_addr __attribute__((weak));
extern ElfW(Dyn) _DYNAMIC[] __attribute__((visibility("hidden")));

struct tables {
    const ElfW(Sym) *symbols;
    const char *names;
    const uint16_t *versions;
    const uint32_t *gnu_hash, *hash;
};

bool is_musl(void) {
    return &_dl_debug_addr != NULL;
}

static uintptr_t distance(uintptr_t one, uintptr_t other) {
    return one > other ? one - other : other - one;
}

static struct tables tables_of(const struct link_map *object) {
    struct tables tables = {0};
    for (const ElfW(Dyn) *entry = object->l_ld; entry && entry->d_tag != DT_NULL; entry++) {
        /* glibc relocates these in place, unless the section is read-only. musl never does. */
        uintptr_t value = entry->d_un.d_ptr, moved = value + object->l_addr, here = (uintptr_t)entry;
        const void *address = (const void *)(distance(value, here) < distance(moved, here) ? value : moved);
        switch (entry->d_tag) {
        case DT_SYMTAB: tables.symbols = address; break;
        case DT_STRTAB: tables.names = address; break;
        case DT_VERSYM: tables.versions = address; break;
        case DT_GNU_HASH: tables.gnu_hash = address; break;
        case DT_HASH: tables.hash = address; break;
        }
    }
    return tables;
}

/* A symbol with no version answers to any. A program that was linked against such a wrapper, as ThreadSanitizer is,
   asks for no version, and the loader gives it the superseded one of this library. */
static bool defines(const struct tables *tables, uint32_t index, const char *name, bool superseded) {
    const ElfW(Sym) *symbol = &tables->symbols[index];
    unsigned version = tables->versions ? tables->versions[index] : VERSION_NONE;
    bool fits = version == VERSION_NONE || !!(version & VERSION_HIDDEN) == superseded;
    return symbol->st_shndx != SHN_UNDEF && fits && !strcmp(tables->names + symbol->st_name, name);
}

static uint32_t search_gnu_hash(const struct tables *tables, const char *name, bool superseded) {
    uint32_t hash = 5381;
    for (const char *letter = name; *letter; letter++)
        hash = hash * 33 + (unsigned char)*letter;
    uint32_t bucket_count = tables->gnu_hash[0], first = tables->gnu_hash[1], filter_words = tables->gnu_hash[2];
    const uint32_t *buckets = tables->gnu_hash + 4 + filter_words * (sizeof(ElfW(Addr)) / sizeof *buckets);
    const uint32_t *hashes = buckets + bucket_count; /* the low bit ends a chain */
    for (uint32_t index = bucket_count ? buckets[hash % bucket_count] : 0; index; index++) {
        if ((hashes[index - first] | 1) == (hash | 1) && defines(tables, index, name, superseded))
            return index;
        if (hashes[index - first] & 1)
            break;
    }
    return STN_UNDEF;
}

static uint32_t search_hash(const struct tables *tables, const char *name, bool superseded) {
    uint32_t hash = 0;
    for (const char *letter = name; *letter; letter++) {
        hash = (hash << 4) + (unsigned char)*letter;
        hash = (hash ^ (hash >> 24 & 0xf0)) & 0x0fffffff;
    }
    uint32_t bucket_count = tables->hash[0];
    const uint32_t *buckets = tables->hash + 2, *chains = buckets + bucket_count;
    uint32_t index = bucket_count ? buckets[hash % bucket_count] : STN_UNDEF;
    while (index != STN_UNDEF && !defines(tables, index, name, superseded))
        index = chains[index];
    return index;
}

static void *find_in(const struct link_map *object, const char *name, bool superseded) {
    struct tables tables = tables_of(object);
    if (!tables.symbols || !tables.names || !(tables.gnu_hash || tables.hash))
        return NULL;
    uint32_t index = (tables.gnu_hash ? search_gnu_hash : search_hash)(&tables, name, superseded);
    if (index == STN_UNDEF)
        return NULL;
    void *address = (void *)(object->l_addr + tables.symbols[index].st_value);
    if (ELF32_ST_TYPE(tables.symbols[index].st_info) == STT_GNU_IFUNC)
        return ((void *(*)(uintptr_t, void *))address)(0, NULL); /* no processor features: the plainest variant */
    return address;
}

static const struct link_map *find_object(const char *name, enum where where) {
    const struct r_debug *debug = is_musl() ? _dl_debug_addr : &_r_debug;
    bool is_eligible = where == ANYWHERE || where == IN_LIBC;
    for (const struct link_map *object = debug ? debug->r_map : NULL; object; object = object->l_next) {
        /* An older glibc's libpthread has its own errno too, and counts as part of it. */
        if (is_eligible && find_in(object, name, where == NEXT_SUPERSEDED) &&
            (where != IN_LIBC || find_in(object, "__errno_location", false)))
            return object;
        is_eligible |= object->l_ld == _DYNAMIC;
    }
    return NULL;
}

void *find_symbol(const char *name, enum where where) {
    const struct link_map *object = find_object(name, where);
    return object ? find_in(object, name, where == NEXT_SUPERSEDED) : NULL;
}

bool come_together(const char *one, const char *other) {
    return find_object(one, NEXT) == find_object(other, NEXT);
}
