/* The record's file, and the table that finds an entry by its key. */
#ifndef GDBDL_ORDERS_STORE_H
#define GDBDL_ORDERS_STORE_H

#include "format.h"

#define BUCKET_BITS 20

#pragma GCC visibility push(hidden) /* so that the fast path reaches these without the GOT */
extern _Atomic bool recording;
extern struct header *header;
extern _Atomic ref *buckets;
#pragma GCC visibility pop

INLINE void *entry_at(ref offset) {
    return (uint64_t *)header + offset;
}

INLINE ref ref_of(const void *entry) {
    return (const uint64_t *)entry - (uint64_t *)header;
}

INLINE _Atomic ref *bucket_of(uint64_t key) {
    return &buckets[key >> (64 - BUCKET_BITS)];
}

/* Needs no lock, but without it may miss an entry while others are being removed. */
INLINE void *find_entry(uint64_t key) {
    for (ref at = *bucket_of(key); at;) {
        struct entry *entry = entry_at(at);
        if (likely(entry->key == key))
            return entry;
        at = entry->next;
    }
    return NULL;
}

#define FOR_EACH_ENTRY(each, wanted_kind)                                                   \
    for (struct entry *each = (struct entry *)(header + 1); ref_of(each) < header->end;     \
         each = entry_at(ref_of(each) + each->words))                                       \
        if (each->kind == (wanted_kind))

/* Begins recording into a file in `folder`, of at most `size` bytes; zero for the default. */
bool start_store(const char *folder, size_t size);
/* In the child of a fork. It has no file until open_store(), since most children only call exec. */
void restart_store(void);
/* False in the child of a raw clone, which has to keep out of its parent's file. */
bool is_own_store(void);

/* The rest need the right to change the record (guard.h). */

/* Makes the file. A failure ends the recording. */
bool open_store(void);
/* These two give NULL once the record is full, which ends the recording. */
void *new_entry(size_t size);
struct order *new_order(unsigned steps);
void publish_entry(struct entry *entry, enum kind kind, uint64_t key);
void unlist_entry(struct entry *entry);
void remove_order(struct order *order);

#endif
