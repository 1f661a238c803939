/* The record of lock orders as it lies in its file, and what the orders*.c files share.
 * record.py reads it: change both, and ORDERS_VERSION with them.
 *
 * The file is a header and a run of entries. It is mapped shared, and an entry's kind is written last, so it is
 * whole at whatever moment the process dies. */
#ifndef GDBDL_ORDERS_H
#define GDBDL_ORDERS_H

#include <stdbool.h>
#include <stddef.h>

#include "ledger.h"

#pragma GCC visibility push(hidden) /* so that the fast path reaches these without the GOT */

#define ORDERS_VERSION 1
#define MAX_HELD 64
#define MAX_EARLIER 8
#define BUCKET_BITS 18

typedef uint32_t ref; /* an entry's offset in 8-byte words; zero for none */

enum gap { GAP_FULL = 1, GAP_TOO_DEEP = 2, GAP_CHILD = 4 };

struct header {
    char magic[8];
    uint32_t version, pid;
    _Atomic ref end;
    _Atomic uint32_t gaps;
};

enum kind { ENTRY_UNUSED, ENTRY_THREAD, ENTRY_MODULE, ENTRY_SITE, ENTRY_ORDER };

struct entry {
    _Atomic uint16_t kind;
    uint16_t words;
    _Atomic ref next;     /* in its bucket */
    _Atomic uint64_t key; /* a hash that stands for all that makes it distinct */
};

struct thread {
    struct entry entry;
    uint32_t tid, has_handle;
    char name[16];
    uint64_t routine, argument, stack_size;
};

/* A site belongs to the last modules before it in the file that contain its addresses. */
struct module {
    struct entry entry;
    uint64_t bias, start, end;
    uint64_t size, modified; /* of the file, to tell whether it is still the same one */
    char path[];
};

struct site {
    struct entry entry;
    uint64_t pc[MAX_CALLERS];
};

/* Further bits of `how`, after those of hooks.h. */
enum {
    LOCK_PREFERS_WRITERS = 32,
    LOCK_INHERITED = 64, /* taken before the thread's last start or join */
    THREAD_START = 128,
    THREAD_JOIN = 256,
};

struct step {
    uint64_t address; /* of the lock, or the ref of the thread that is started or joined */
    uint64_t tick;    /* counts the thread's steps */
    uint32_t serial;  /* tells apart the locks that have had this address */
    ref site;
    uint32_t how;
    uint32_t under; /* of an earlier step: how many of the holds were taken before it */
};

/* One step and what the thread held at it, as first seen. Then come locks that it had taken and released
   since one of those holds: only those for which that was so every time. */
struct order {
    struct entry entry;
    ref thread; /* once it is unused, the next unused order of its size */
    uint16_t held, earlier;
    uint64_t segment;
    struct step wanted, steps[];
};

INLINE uint64_t mix(uint64_t hash, uint64_t value) {
    hash = (hash ^ value) * 0x9e3779b97f4a7c15;
    return hash ^ hash >> 29;
}

/* orders_file.c */

extern _Atomic bool recording;
extern struct header *header;
extern _Atomic ref *buckets;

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

/* Zeroed pages, or NULL. The recorder may be running inside malloc, so it never calls that. */
void *map_pages(size_t size);
void unmap_pages(void *pages, size_t size);

/* The right to change the record, with signals blocked and errno saved. False if nothing is being recorded. */
bool lock_record(void);
void unlock_record(void);
/* The rest need that right. NULL once the record is full, which ends the recording. */
void *new_entry(size_t size);
struct order *new_order(unsigned steps);
void publish_entry(struct entry *entry, enum kind kind, uint64_t key);
void unlist_entry(struct entry *entry);
void remove_order(struct order *order);
void restart_record(void);

/* orders_sites.c */

ref add_site(uint64_t key, const struct callers *callers);
void find_program(void);
void add_program(void);

INLINE ref site_of(const struct callers *callers) {
    uint64_t key = ENTRY_SITE;
    for (unsigned frame = 0; frame < MAX_CALLERS && callers->pc[frame]; frame++)
        key = mix(key, callers->pc[frame]);
    struct site *site = find_entry(key);
    return likely(site) ? ref_of(site) : add_site(key, callers);
}

/* orders_sweep.c: needs the right to change the record. */

void sweep_when_due(void);

/* orders_threads.c */

/* The calling thread's entry, made if need be. Needs the right to change the record. */
ref own_thread(void);
void start_threads(void);
void forget_own_thread(void);

/* orders.c */

/* Ends the calling thread's segment, with a start or a join of `other`. */
void end_segment(unsigned how, ref other, const struct callers *callers);

#pragma GCC visibility pop
#endif
