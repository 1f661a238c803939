/* The record of lock orders as it lies in its file.
 * formats/record.py reads it: change both, and ORDERS_VERSION with them.
 *
 * The file is a header and a run of entries. It is mapped shared, and an entry's kind is written last, so it is
 * whole at whatever moment the process dies. */
#ifndef GDBDL_ORDERS_FORMAT_H
#define GDBDL_ORDERS_FORMAT_H

#include <stdbool.h>
#include <stddef.h>

#include "ledger.h"

#define ORDERS_VERSION 2
#define MAX_HELD 64
#define MAX_EARLIER 8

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
    /* Sets of condition variables, as condition_bit() makes them. */
    _Atomic uint64_t signals;  /* signalled under a hold that was taken here, or just after it */
    _Atomic uint64_t woken_by; /* that ended a wait here by a signal */
};

INLINE uint64_t condition_bit(const void *condition) {
    return 1ull << (uintptr_t)condition / 8 % 61;
}

/* Further bits of `how`, after those of hooks.h. */
enum {
    LOCK_PREFERS_WRITERS = 32,
    LOCK_INHERITED = 64, /* taken before the thread's last start or join */
    THREAD_START = 128,
    THREAD_JOIN = 256,
};

/* In a serial: a thread released the lock while another held it, and this is the same lock from then on. */
#define SERIAL_HANDED_OVER (1u << 31)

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
    uint64_t last_tick; /* of the latest pass */
    struct step wanted, steps[];
};

INLINE uint64_t mix(uint64_t hash, uint64_t value) {
    hash = (hash ^ value) * 0x9e3779b97f4a7c15;
    return hash ^ hash >> 29;
}

#endif
