/* Tells apart the locks that have had one address.
 *
 * A lock gets a serial number when it is first taken, and loses it when it is initialised or destroyed or its
 * memory is given back. std::mutex does neither of the first two, which is why free() is interposed. The numbers
 * are kept in a shadow of the address space, where a freed block's locks are found without a search. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "orders_lifetimes.h"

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

uint32_t new_serial(uintptr_t address) {
    slot *place = shadow_slot(&serials, address);
    uint32_t present = 0, serial = ++last_serial;
    if (!place)
        return 0;
    return atomic_compare_exchange_strong(place, &present, serial) ? serial : present; /* two readers may race */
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

static void (*real_free)(void *);
static void *(*real_realloc)(void *, size_t);
static int (*real_munmap)(void *, size_t);
static size_t (*usable_size)(void *);

void start_lifetimes(void) {
    static __thread volatile bool starting; /* dlsym can call free */
    if (starting)
        return;
    starting = true;
    real_free = dlsym(RTLD_NEXT, "free");
    real_realloc = dlsym(RTLD_NEXT, "realloc");
    real_munmap = dlsym(RTLD_NEXT, "munmap");
    /* A replaced malloc need not offer this, and libc's would misread its blocks. */
    void *measure = dlsym(RTLD_NEXT, "malloc_usable_size");
    Dl_info allocator, measurer;
    if (dladdr(real_free, &allocator) && dladdr(measure, &measurer) && allocator.dli_fbase == measurer.dli_fbase)
        usable_size = measure;
    starting = false;
}

INLINE size_t size_of(void *block) {
    return block && usable_size && recording ? usable_size(block) : 0;
}

EXPORT void free(void *block) {
    if (!likely(real_free))
        start_lifetimes();
    forget_locks((uintptr_t)block, size_of(block));
    if (likely(real_free))
        real_free(block);
}

EXPORT void *realloc(void *block, size_t size) {
    if (!likely(real_realloc))
        start_lifetimes();
    uintptr_t address = (uintptr_t)block;
    size_t before = size_of(block);
    void *result = real_realloc ? real_realloc(block, size) : NULL;
    if ((uintptr_t)result != address && (result || !size))
        forget_locks(address, before);
    return result;
}

EXPORT int munmap(void *start, size_t size) {
    int result = real_munmap ? real_munmap(start, size) : syscall(SYS_munmap, start, size);
    if (result == 0)
        forget_locks((uintptr_t)start, size);
    return result;
}
