/* The functions that this library stands in front of, and those of libc that it needs for itself.
 *
 * Every process of the command loads this one file, whatever its C library and however old. So it is linked against
 * none, names no symbol's version, and looks up what it needs. */
#ifndef GDBDL_REAL_H
#define GDBDL_REAL_H

#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <time.h>
#include <unistd.h>

#include "ledger.h"

/* The only two that are imported. Weakly, since a program in Go or assembly may have a loader and no libc. */
#pragma weak syscall
#pragma weak __errno_location

typedef pthread_mutex_t mutex;
typedef pthread_rwlock_t rwlock;
typedef pthread_cond_t condition;
typedef const struct timespec *deadline;

/* C11's mtx_t, cnd_t and thrd_t are pthread's types under other names, but libc reaches them by internal calls.
   The unlocks are found first, since the release of a known hold does not check. */
#define LOCK_FUNCTIONS(F)                                                    \
    F(int, pthread_mutex_unlock, mutex *)                                    \
    F(int, pthread_rwlock_unlock, rwlock *)                                  \
    F(int, mtx_unlock, mutex *)                                              \
    F(int, pthread_mutex_init, mutex *, const pthread_mutexattr_t *)         \
    F(int, pthread_mutex_destroy, mutex *)                                   \
    F(int, pthread_mutex_lock, mutex *)                                      \
    F(int, pthread_mutex_trylock, mutex *)                                   \
    F(int, pthread_mutex_timedlock, mutex *, deadline)                       \
    F(int, pthread_mutex_clocklock, mutex *, clockid_t, deadline)            \
    F(int, pthread_rwlock_init, rwlock *, const pthread_rwlockattr_t *)      \
    F(int, pthread_rwlock_destroy, rwlock *)                                 \
    F(int, pthread_rwlock_rdlock, rwlock *)                                  \
    F(int, pthread_rwlock_tryrdlock, rwlock *)                               \
    F(int, pthread_rwlock_timedrdlock, rwlock *, deadline)                   \
    F(int, pthread_rwlock_clockrdlock, rwlock *, clockid_t, deadline)        \
    F(int, pthread_rwlock_wrlock, rwlock *)                                  \
    F(int, pthread_rwlock_trywrlock, rwlock *)                               \
    F(int, pthread_rwlock_timedwrlock, rwlock *, deadline)                   \
    F(int, pthread_rwlock_clockwrlock, rwlock *, clockid_t, deadline)        \
    F(int, pthread_cond_wait, condition *, mutex *)                          \
    F(int, pthread_cond_timedwait, condition *, mutex *, deadline)           \
    F(int, pthread_cond_clockwait, condition *, mutex *, clockid_t, deadline) \
    F(int, mtx_init, mutex *, int)                                           \
    F(void, mtx_destroy, mutex *)                                            \
    F(int, mtx_lock, mutex *)                                                \
    F(int, mtx_trylock, mutex *)                                             \
    F(int, mtx_timedlock, mutex *, deadline)                                 \
    F(int, cnd_wait, condition *, mutex *)                                   \
    F(int, cnd_timedwait, condition *, mutex *, deadline)                    \
    F(int, dlclose, void *)                                                  \
    F(pid_t, _Fork, void)

/* Only the recorder of lock orders stands in front of these. */
#ifdef GDBDL_ORDERS
#define ORDER_FUNCTIONS(F)                                                                 \
    F(int, pthread_create, pthread_t *, const pthread_attr_t *, void *(*)(void *), void *) \
    F(int, pthread_join, pthread_t, void **)                                               \
    F(int, pthread_tryjoin_np, pthread_t, void **)                                         \
    F(int, pthread_timedjoin_np, pthread_t, void **, deadline)                             \
    F(int, pthread_clockjoin_np, pthread_t, void **, clockid_t, deadline)                  \
    F(int, thrd_create, pthread_t *, int (*)(void *), void *)                              \
    F(int, thrd_join, pthread_t, int *)                                                    \
    F(int, pthread_cond_signal, condition *)                                               \
    F(int, pthread_cond_broadcast, condition *)                                            \
    F(int, cnd_signal, condition *)                                                        \
    F(int, cnd_broadcast, condition *)                                                     \
    F(void, free, void *)                                                                  \
    F(void *, realloc, void *, size_t)                                                     \
    F(int, munmap, void *, size_t)
#else
#define ORDER_FUNCTIONS(F)
#endif

/* For x86-64's condition variable of before glibc 2.3.2, which has another layout. */
#define SUPERSEDED_FUNCTIONS(F)                                    \
    F(int, pthread_cond_wait, condition *, mutex *)                \
    F(int, pthread_cond_timedwait, condition *, mutex *, deadline) \
    F(int, pthread_cond_signal, condition *)                       \
    F(int, pthread_cond_broadcast, condition *)

/* glibc's struct _pthread_cleanup_buffer, which is larger than musl's struct __ptcb. */
struct cleanup {
    void *words[4];
};

/* glibc's struct dl_find_object, which older headers lack. */
struct found_object {
    unsigned long long flags;
    void *start, *end;
    struct link_map *map;
    void *eh_frame;
    unsigned long long reserved[12];
};

struct dl_phdr_info;

#define LIBC_FUNCTIONS(F)                                                                 \
    F(pid_t, getpid, void)                                                                \
    F(int, getpagesize, void)                                                             \
    F(pthread_t, pthread_self, void)                                                      \
    F(int, pthread_key_create, pthread_key_t *, void (*)(void *))                         \
    F(int, pthread_setspecific, pthread_key_t, const void *)                              \
    F(int, pthread_attr_init, pthread_attr_t *)                                           \
    F(int, pthread_attr_getstacksize, const pthread_attr_t *, size_t *)                   \
    F(void, _pthread_cleanup_push, struct cleanup *, void (*)(void *), void *)            \
    F(void, _pthread_cleanup_pop, struct cleanup *, int)                                  \
    F(int, pthread_atfork, void (*)(void), void (*)(void), void (*)(void))                \
    F(int, __register_atfork, void (*)(void), void (*)(void), void (*)(void), void *)     \
    F(int, dl_iterate_phdr, int (*)(struct dl_phdr_info *, size_t, void *), void *)       \
    F(int, _dl_find_object, void *, struct found_object *)

#define FIELD(result, name, ...) result (*name)(__VA_ARGS__);
#define SUPERSEDED_FIELD(result, name, ...) result (*old_##name)(__VA_ARGS__);
#pragma GCC visibility push(hidden)
/* Any of these is NULL where the C library lacks it. */
extern struct real { LOCK_FUNCTIONS(FIELD) ORDER_FUNCTIONS(FIELD) SUPERSEDED_FUNCTIONS(SUPERSEDED_FIELD) } real;
extern struct libc { LIBC_FUNCTIONS(FIELD) } libc;
#pragma GCC visibility pop

/* Fills in what is missing from both. It allocates nothing, and leaves errno alone. */
COLD void find_functions(void);

/* Whether there is a function to pass a call on to. The call may come before the library's constructor. And before
   glibc 2.34, libpthread may come in later with a plug-in. */
#define HAS_REAL(name) (likely(real.name) || (find_functions(), real.name))

/* Offers `old_name` as the superseded version of `name`, so that a program gets the one that its other calls use. */
#define AS_SUPERSEDED(name) __asm__(".symver old_" #name ", " #name "@GLIBC_2.2.5");

#endif
