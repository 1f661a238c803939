/* The functions that this library stands in front of. */
#ifndef GDBDL_REAL_H
#define GDBDL_REAL_H

#include <dlfcn.h>
#include <pthread.h>
#include <stdbool.h>
#include <time.h>

typedef pthread_mutex_t mutex;
typedef pthread_rwlock_t rwlock;
typedef const struct timespec *deadline;

/* C11's mtx_t and cnd_t are pthread's types under other names, but glibc reaches them by internal calls. */
#define REAL_FUNCTIONS(F)                                                \
    F(pthread_mutex_init, mutex *, const pthread_mutexattr_t *)          \
    F(pthread_mutex_destroy, mutex *)                                    \
    F(pthread_mutex_lock, mutex *)                                       \
    F(pthread_mutex_trylock, mutex *)                                    \
    F(pthread_mutex_timedlock, mutex *, deadline)                        \
    F(pthread_mutex_clocklock, mutex *, clockid_t, deadline)             \
    F(pthread_mutex_unlock, mutex *)                                     \
    F(pthread_rwlock_init, rwlock *, const pthread_rwlockattr_t *)       \
    F(pthread_rwlock_destroy, rwlock *)                                  \
    F(pthread_rwlock_rdlock, rwlock *)                                   \
    F(pthread_rwlock_tryrdlock, rwlock *)                                \
    F(pthread_rwlock_timedrdlock, rwlock *, deadline)                    \
    F(pthread_rwlock_clockrdlock, rwlock *, clockid_t, deadline)         \
    F(pthread_rwlock_wrlock, rwlock *)                                   \
    F(pthread_rwlock_trywrlock, rwlock *)                                \
    F(pthread_rwlock_timedwrlock, rwlock *, deadline)                    \
    F(pthread_rwlock_clockwrlock, rwlock *, clockid_t, deadline)         \
    F(pthread_rwlock_unlock, rwlock *)                                   \
    F(pthread_cond_wait, pthread_cond_t *, mutex *)                      \
    F(pthread_cond_timedwait, pthread_cond_t *, mutex *, deadline)       \
    F(pthread_cond_clockwait, pthread_cond_t *, mutex *, clockid_t, deadline) \
    F(mtx_init, mutex *, int)                                            \
    F(mtx_destroy, mutex *)                                              \
    F(mtx_lock, mutex *)                                                 \
    F(mtx_trylock, mutex *)                                              \
    F(mtx_timedlock, mutex *, deadline)                                  \
    F(mtx_unlock, mutex *)                                               \
    F(cnd_wait, pthread_cond_t *, mutex *)                               \
    F(cnd_timedwait, pthread_cond_t *, mutex *, deadline)                \
    F(dlclose, void *)                                                   \
    F(_Fork, void)

struct real {
#define FIELD(name, ...) int (*name)(__VA_ARGS__);
    REAL_FUNCTIONS(FIELD)
#undef FIELD
    /* For the condition variable of before glibc 2.3.2, which has another layout. */
    int (*old_cond_wait)(pthread_cond_t *, mutex *);
    int (*old_cond_timedwait)(pthread_cond_t *, mutex *, deadline);
};

extern struct real real;

/* Fills `real` unless that is done. False for a call from within the lookup itself, which has to do nothing. */
bool start(void);

#endif
