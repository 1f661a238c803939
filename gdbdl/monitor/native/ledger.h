/* The ledger as it lies in memory. formats/ledger.py reads it: change both, and LEDGER_VERSION with them.
 *
 * All of it is private, writable memory, which every kind of core includes. */
#ifndef GDBDL_LEDGER_H
#define GDBDL_LEDGER_H

#include <stdatomic.h>
#include <stdint.h>

#include "hooks.h"

#define EXPORT __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))
#define COLD __attribute__((noinline, cold))
#define likely(condition) __builtin_expect(!!(condition), 1)

#define LEDGER_VERSION 1
#define MAX_HOLDS 40
#define CHUNK_RECORDS 64
#define STRAY_SLOTS 4093 /* a prime, since locks lie at regular strides */

struct hold {
    uintptr_t lock; /* written last and cleared first: zero while the rest is not to be trusted */
    uint32_t how;   /* LOCK_RWLOCK and LOCK_READ */
    uint32_t count;
    struct callers callers;
};

/* One thread's holds, oldest first. Only that thread writes to it. */
struct record {
    _Alignas(64) uint32_t depth;
    uint32_t unrecorded; /* holds for which there was no room */
    struct hold holds[MAX_HOLDS];
};

enum state {
    FREE,
    CLAIMED, /* being prepared for a new thread */
    LIVE,
    EXITED, /* its thread is gone, or has run its destructors */
    KEPT,   /* its thread is gone and left locks held */
};

struct chunk {
    struct chunk *next;
    _Alignas(64) _Atomic uint8_t states[CHUNK_RECORDS];
    int32_t tids[CHUNK_RECORDS];
    struct record records[CHUNK_RECORDS];
};

struct ledger {
    char magic[8];
    uint32_t version;
    uint32_t record_size;
    int32_t pid;
    uint32_t incomplete; /* some thread has no record, or had it taken away after it exited */
    struct chunk *_Atomic chunks;
    /* Set at `address % STRAY_SLOTS` once a lock is released by a thread that did not take it. One thread
       cannot edit another's record, so holds of such a lock may be stale, and the reader sets them aside. */
    volatile uint8_t strays[STRAY_SLOTS];
};

_Static_assert(sizeof(void *) != 8 || sizeof(struct record) == 3264, "ledger.py knows this size");

extern struct ledger ledger __attribute__((visibility("hidden")));
extern __thread struct record *own_record;

/* Arranges for thread exit and fork to be noticed. */
void start_records(void);
/* Gives the calling thread a record. NULL when memory has run out. */
struct record *claim_record(void);
/* In the child of a fork, only the calling thread is left, and under a new TID. */
void adopt_records(void);

#endif
