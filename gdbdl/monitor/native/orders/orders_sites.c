/* Records where locks are taken, and the files that those addresses belong to. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <link.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#undef LOCK_READ /* fcntl.h has one for flock() */
#include "orders_lifetimes.h"

#ifdef DLFO_EH_SEGMENT_TYPE
#pragma weak _dl_find_object
#endif

struct extent {
    uintptr_t address; /* that is being looked for */
    uintptr_t bias, start, end;
    const char *name;
};

static struct extent program;

static int match_module(struct dl_phdr_info *info, size_t size, void *data) {
    (void)size;
    struct extent *sought = data, extent = {sought->address, info->dlpi_addr, UINTPTR_MAX, 0, info->dlpi_name};
    for (const ElfW(Phdr) *segment = info->dlpi_phdr; segment < info->dlpi_phdr + info->dlpi_phnum; segment++) {
        if (segment->p_type != PT_LOAD)
            continue;
        if (extent.start == UINTPTR_MAX)
            extent.start = extent.bias + segment->p_vaddr;
        extent.end = extent.bias + segment->p_vaddr + segment->p_memsz;
    }
    if (sought->address && (sought->address < extent.start || sought->address >= extent.end))
        return 0;
    *sought = extent;
    return 1;
}

/* The module around an address; `end` is zero if there is none. Before glibc 2.35 this takes a lock of the
   loader's, so it is never called with the record locked. */
static struct extent find_module(uintptr_t address) {
    struct extent extent = {.address = address};
    if (address >= program.start && address < program.end)
        return program;
#ifdef DLFO_EH_SEGMENT_TYPE
    if (_dl_find_object) {
        struct dl_find_object found;
        if (_dl_find_object((void *)address, &found))
            return extent;
        const struct link_map *map = found.dlfo_link_map;
        return (struct extent){address, map->l_addr, (uintptr_t)found.dlfo_map_start, (uintptr_t)found.dlfo_map_end,
                               map->l_name};
    }
#endif
    dl_iterate_phdr(match_module, &extent);
    return extent;
}

static uint64_t key_of(const struct extent *extent) {
    return mix(mix(ENTRY_MODULE, extent->start), extent->end);
}

/* The loader leaves the program nameless, and keeps a relative path as it was given. */
static void absolute_path(char path[PATH_MAX], const char *name) {
    long length = 0;
    if (!*name)
        length = syscall(SYS_readlinkat, AT_FDCWD, "/proc/self/exe", path, PATH_MAX - 1);
    else if (*name != '/' && (length = syscall(SYS_getcwd, path, PATH_MAX - 1)) > 0)
        path[length - 1] = '/';
    if (length < 0)
        length = 0;
    path[length] = 0;
    strncat(path, name, PATH_MAX - 1 - length);
}

static void add_module(const struct extent *extent) {
    static char path[PATH_MAX]; /* too much for a small stack */
    if (!extent->end || find_entry(key_of(extent)))
        return;
    absolute_path(path, extent->name);
    struct module *module = new_entry(sizeof *module + strlen(path) + 1);
    if (!module)
        return;
    module->bias = extent->bias;
    module->start = extent->start;
    module->end = extent->end;
    struct stat file;
    if (!stat(path, &file)) {
        module->size = file.st_size;
        module->modified = file.st_mtim.tv_sec * 1000000000ull + file.st_mtim.tv_nsec;
    }
    strcpy(module->path, path);
    publish_entry(&module->entry, ENTRY_MODULE, key_of(extent));
}

void find_program(void) {
    dl_iterate_phdr(match_module, &program);
}

void add_program(void) {
    add_module(&program);
}

ref add_site(uint64_t key, const struct callers *callers) {
    struct extent modules[MAX_CALLERS];
    unsigned depth = 0;
    for (; depth < MAX_CALLERS && callers->pc[depth]; depth++)
        modules[depth] = find_module(callers->pc[depth] - 1);
    if (!lock_record())
        return 0;
    struct site *site = find_entry(key);
    if (!site) {
        for (unsigned frame = 0; frame < depth; frame++)
            add_module(&modules[frame]);
        if ((site = new_entry(sizeof *site))) {
            for (unsigned frame = 0; frame < depth; frame++)
                site->pc[frame] = callers->pc[frame];
            publish_entry(&site->entry, ENTRY_SITE, key);
        }
    }
    unlock_record();
    return site ? ref_of(site) : 0;
}

/* Its addresses may come to mean other code and other locks. */
static void forget_module(struct module *module) {
    unlist_entry(&module->entry);
    forget_locks(module->start, module->end - module->start);
    FOR_EACH_ENTRY(entry, ENTRY_SITE) {
        const struct site *site = (struct site *)entry;
        for (unsigned frame = 0; frame < MAX_CALLERS && entry->key; frame++)
            if (site->pc[frame] > module->start && site->pc[frame] <= module->end)
                unlist_entry(entry);
    }
}

void orders_unloaded(void) {
    if (!recording || !header)
        return;
    FOR_EACH_ENTRY(entry, ENTRY_MODULE) {
        struct module *module = (struct module *)entry;
        if (entry->key && find_module(module->start).end != module->end && lock_record()) {
            if (entry->key)
                forget_module(module);
            unlock_record();
        }
    }
}
