/* What the recorder reads from inside a lock. The headers that it was compiled with may be another C library's. */
#ifndef GDBDL_ORDERS_LAYOUTS_H
#define GDBDL_ORDERS_LAYOUTS_H

#include "real.h"
#include "symbols.h"

/* Indexes of ints. glibc: sysdeps/nptl/bits/struct_mutex.h, and each processor's struct_rwlock.h. */
enum { GLIBC_MUTEX_LOCK = 0, GLIBC_MUTEX_KIND = sizeof(long) == 8 ? 4 : 3 };
enum { GLIBC_RWLOCK_FLAGS = sizeof(long) == 8 ? 12 : 6 };
/* musl: src/internal/pthread_impl.h */
enum { MUSL_MUTEX_TYPE = 0, MUSL_MUTEX_LOCK = 1 };

/* glibc's nptl/pthreadP.h, and its pthread.h */
enum { KIND_TYPE = 3, KIND_NORMAL = 0, KIND_ADAPTIVE = 3, KIND_ROBUST = 16, KIND_PRIORITY_INHERITING = 32 };
enum { PREFER_WRITER_NONRECURSIVE = 2 };
enum { MUSL_TYPE_CHECKS_OWNER = 15 };

/* glibc lets a reader in past a waiting writer with every other kind, PTHREAD_RWLOCK_PREFER_WRITER_NP included. */
INLINE bool prefers_writers(const rwlock *lock) {
    return (((const int *)lock)[GLIBC_RWLOCK_FLAGS] & 0xff) == PREFER_WRITER_NONRECURSIVE && !is_musl();
}

/* For an unlock by a thread that does not hold the mutex: whether another does, and libc will let this one end that. */
INLINE bool would_end_a_hold(const mutex *lock) {
    const volatile int *words = (const volatile int *)lock;
    if (is_musl())
        return words[MUSL_MUTEX_LOCK] && !(words[MUSL_MUTEX_TYPE] & MUSL_TYPE_CHECKS_OWNER);
    int kind = words[GLIBC_MUTEX_KIND] & (KIND_TYPE | KIND_ROBUST | KIND_PRIORITY_INHERITING);
    return words[GLIBC_MUTEX_LOCK] && (kind == KIND_NORMAL || kind == KIND_ADAPTIVE);
}

#endif
