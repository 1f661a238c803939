/* Serial numbers for locks, kept in a shadow of the address space. lifetimes.c says when a lock loses its own. */
#ifndef GDBDL_ORDERS_LIFETIMES_H
#define GDBDL_ORDERS_LIFETIMES_H

#include <pthread.h>

#include "format.h"

/* No two locks begin in one granule, since each is at least as long. */
#define GRANULE (sizeof(pthread_mutex_t) >= 32 ? 32 : 16)
#define LEAF_SPAN (1ull << 16)
#define MIDDLE_BITS 14
#define MIDDLE_SPAN (LEAF_SPAN << MIDDLE_BITS)
#define TOP_BITS 18

typedef _Atomic uint32_t slot;
typedef void *_Atomic branch;

/* Maps addresses to numbers, in three levels that are allocated as needed. */
struct shadow {
    branch top[1 << TOP_BITS];
};

extern struct shadow serials __attribute__((visibility("hidden")));

/* NULL when memory has run out. */
slot *shadow_slot(struct shadow *shadow, uint64_t address);
uint32_t new_serial(uintptr_t address);
void forget_locks(uintptr_t start, size_t size);
/* Ends the hold of whichever thread has the lock, by giving it a new serial that says so. */
void hand_over(const void *lock);

INLINE branch *top_branch(struct shadow *shadow, uint64_t address) {
    return &shadow->top[address / MIDDLE_SPAN % (1 << TOP_BITS)];
}

INLINE branch *middle_branch(branch *middle, uint64_t address) {
    return &middle[address % MIDDLE_SPAN / LEAF_SPAN];
}

INLINE slot *find_slot(struct shadow *shadow, uint64_t address) {
    branch *middle = *top_branch(shadow, address);
    slot *leaf = middle ? *middle_branch(middle, address) : NULL;
    return leaf ? &leaf[address % LEAF_SPAN / GRANULE] : NULL;
}

INLINE uint32_t present_serial(uint64_t address) {
    slot *place = find_slot(&serials, address);
    return place ? *place : 0;
}

INLINE uint32_t serial_of(const void *lock) {
    uint32_t serial = present_serial((uintptr_t)lock);
    return likely(serial) ? serial : new_serial((uintptr_t)lock);
}

INLINE bool is_alive(const struct step *step) {
    return present_serial(step->address) == step->serial;
}

#endif
