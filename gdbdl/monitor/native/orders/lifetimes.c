/* Tells apart the locks that have had one address.
 *
 * A lock gets a serial number when it is first taken, and loses it when it is initialised or destroyed or its
 * memory is given back. std::mutex does neither of the first two, which is why memory.c watches free(). The numbers
 * are kept in a shadow of the address space, where a freed block's locks are found without a search. */
#include "lifetimes.h"

#include "pages.h"

struct shadow serials;
static _Atomic uint32_t last_serial;

static void *grow(branch *place, size_t size) {
    void *present = *place, *fresh;
    if (present || !(fresh = map_pages(size)))
        return present;
    if (atomic_compare_exchange_strong(place, &present, fresh))
        return fresh;
    unmap_pages(fresh, size);
    return present;
}

slot *shadow_slot(struct shadow *shadow, uint64_t address) {
    branch *middle = grow(top_branch(shadow, address), sizeof(branch) << MIDDLE_BITS);
    if (middle)
        grow(middle_branch(middle, address), LEAF_SPAN / GRANULE * sizeof(slot));
    return find_slot(shadow, address);
}

static uint32_t next_serial(void) {
    return last_serial++ % (SERIAL_HANDED_OVER - 1) + 1;
}

uint32_t new_serial(uintptr_t address) {
    slot *place = shadow_slot(&serials, address);
    uint32_t present = 0, serial = next_serial();
    if (!place)
        return 0;
    return atomic_compare_exchange_strong(place, &present, serial) ? serial : present; /* two readers may race */
}

void hand_over(const void *lock) {
    slot *place = find_slot(&serials, (uintptr_t)lock);
    if (place && *place)
        *place = next_serial() | SERIAL_HANDED_OVER;
}

/* A granule in which no lock of this block can begin is spared: the next block's first lock may be there. */
void forget_locks(uintptr_t start, size_t size) {
    if (size < sizeof(pthread_mutex_t))
        return;
    uint64_t last = (uint64_t)start + size - sizeof(pthread_mutex_t);
    for (uint64_t at = start; at <= last;) {
        uint64_t end = at | ((*top_branch(&serials, at) ? LEAF_SPAN : MIDDLE_SPAN) - 1);
        slot *place = find_slot(&serials, at);
        for (uint64_t left = place ? (end < last ? end : last) / GRANULE - at / GRANULE + 1 : 0; left--; place++)
            if (atomic_load_explicit(place, memory_order_relaxed))
                atomic_store_explicit(place, 0, memory_order_relaxed);
        at = end + 1;
    }
}

void orders_reset(void *lock) {
    forget_locks((uintptr_t)lock, sizeof(pthread_mutex_t));
}
