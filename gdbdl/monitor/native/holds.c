/* The less usual changes to a record: recursion, release out of order, and no room. */
#include <stddef.h>

#include "holds.h"

static struct hold *latest_hold(struct record *record, uintptr_t lock) {
    for (uint32_t index = record->depth; index--;)
        if (record->holds[index].lock == lock)
            return &record->holds[index];
    return NULL;
}

static bool same_callers(const struct callers *one, const struct callers *other) {
    for (unsigned index = 0; index < MAX_CALLERS; index++) {
        if (one->pc[index] != other->pc[index])
            return false;
        if (!one->pc[index])
            break;
    }
    return true;
}

static void write_hold(struct hold *slot, const struct hold *hold) {
    slot->how = hold->how;
    slot->count = hold->count;
    slot->callers = hold->callers;
    publish_hold(slot, hold->lock);
}

void add_hold(struct record *record, const struct hold *hold) {
    uint32_t depth = record->depth;
    bool full = depth >= MAX_HOLDS;
    struct hold *latest = depth >= CROWDED ? latest_hold(record, hold->lock) : NULL;
    if (latest && latest->how == hold->how && (full || same_callers(&latest->callers, &hold->callers)))
        latest->count++;
    else if (full)
        record->unrecorded++;
    else
        write_hold(reserve_hold(record, depth), hold);
}

bool remove_hold(struct record *record, void *lock, struct hold *removed) {
    struct hold *hold = latest_hold(record, (uintptr_t)lock);
    if (!hold)
        return false;
    *removed = *hold;
    removed->count = 1;
    if (hold->count > 1) {
        hold->count--;
        return true;
    }
    /* Close the gap. A thread that is stopped halfway shows one hold too few, never one twice. */
    uint32_t top = record->depth - 1;
    hold->lock = 0;
    for (; hold < &record->holds[top]; hold++) {
        struct hold moved = hold[1];
        hold[1].lock = 0;
        in_order();
        write_hold(hold, &moved);
    }
    in_order();
    record->depth = top;
    return true;
}

void note_unmatched_release(struct record *record, void *lock) {
    volatile uint8_t *stray = &ledger.strays[(uintptr_t)lock % STRAY_SLOTS];
    if (record && record->unrecorded)
        record->unrecorded--;
    else if (!*stray)
        *stray = 1;
}
