#define _GNU_SOURCE
#include "memory.h"

#include <sys/syscall.h>

#include "lifetimes.h"
#include "real.h"
#include "symbols.h"

static size_t (*usable_size)(void *);

/* A sanitizer's free() may come before this library's, and its malloc_usable_size() aborts on blocks that free()
   accepts. But it offers hooks (sanitizer/allocator_interface.h). */
static int (*sanitizer_owns)(const void *);
static size_t (*sanitizer_size)(const void *);

static void on_sanitizer_malloc(const void *block, size_t size) {
    (void)block, (void)size;
}

static void on_sanitizer_free(const void *block) {
    if (block && sanitizer_owns(block))
        forget_locks((uintptr_t)block, sanitizer_size(block));
}

void start_watching_memory(void) {
    int (*install)(void (*)(const void *, size_t), void (*)(const void *));
    install = find_symbol("__sanitizer_install_malloc_and_free_hooks", ANYWHERE);
    sanitizer_owns = find_symbol("__sanitizer_get_ownership", ANYWHERE);
    sanitizer_size = find_symbol("__sanitizer_get_allocated_size", ANYWHERE);
    if (install && sanitizer_owns && sanitizer_size) {
        install(on_sanitizer_malloc, on_sanitizer_free);
        return;
    }
    /* A replaced malloc need not offer this, and libc's would misread its blocks. */
    if (come_together("free", "malloc_usable_size"))
        usable_size = find_symbol("malloc_usable_size", NEXT);
}

INLINE size_t size_of(void *block) {
    return block && usable_size ? usable_size(block) : 0;
}

EXPORT void free(void *block) {
    forget_locks((uintptr_t)block, size_of(block));
    if (HAS_REAL(free))
        real.free(block);
}

EXPORT void *realloc(void *block, size_t size) {
    uintptr_t address = (uintptr_t)block;
    size_t before = size_of(block);
    void *result = HAS_REAL(realloc) ? real.realloc(block, size) : NULL;
    if ((uintptr_t)result != address && (result || !size))
        forget_locks(address, before);
    return result;
}

EXPORT int munmap(void *start, size_t size) {
    int result = HAS_REAL(munmap) ? real.munmap(start, size) : syscall(SYS_munmap, start, size);
    if (result == 0)
        forget_locks((uintptr_t)start, size);
    return result;
}
