/* Adds holds to the calling thread's record and removes them.
 *
 * A signal handler may run between any two instructions and take locks of its own. It works above `depth`,
 * so a slot is reserved before it is filled, and emptied before it is given up. */
#ifndef GDBDL_HOLDS_H
#define GDBDL_HOLDS_H

#include <stdbool.h>

#include "ledger.h"

#define in_order() atomic_signal_fence(memory_order_seq_cst)

/* From this depth on, a repeated acquisition is counted instead of listed, so that recursion leaves room. */
#define CROWDED 8

/* Adds a hold at any depth, or counts it as unrecorded. */
void add_hold(struct record *record, const struct hold *hold);
/* Removes the latest hold of a lock, into `removed`. False if there is none. */
bool remove_hold(struct record *record, void *lock, struct hold *removed);
/* Accounts for the release of a lock of which this thread has no hold. `record` may be NULL. */
void note_unmatched_release(struct record *record, void *lock);

INLINE struct hold *reserve_hold(struct record *record, uint32_t depth) {
    record->depth = depth + 1;
    in_order();
    return &record->holds[depth];
}

INLINE void publish_hold(struct hold *hold, uintptr_t lock) {
    in_order();
    hold->lock = lock;
}

/* The usual release: of the lock that was taken last. */
INLINE bool pop_hold(struct record *record, void *lock) {
    uint32_t top = record->depth - 1;
    if (!likely(top < MAX_HOLDS && record->holds[top].lock == (uintptr_t)lock && record->holds[top].count == 1))
        return false;
    record->holds[top].lock = 0;
    in_order();
    record->depth = top;
    return true;
}

#endif
