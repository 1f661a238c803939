/* The functions that the program calls. Each passes its arguments on, returns what it is given, and keeps the
 * ledger in step: a hold is added after the lock is taken and removed before it is released. */
#define _GNU_SOURCE
#include "callers.h"
#include "holds.h"
#include "real.h"

#define MUTEX 0
#define WRITE LOCK_RWLOCK
#define READ (LOCK_RWLOCK | LOCK_READ)
#define HOLD_BITS (LOCK_RWLOCK | LOCK_READ)

/* Where the interposed function was called from. A macro, since it must be expanded in that very function. */
struct origin {
    const uintptr_t *frame;
    uintptr_t pc;
};
#define ORIGIN ((struct origin){__builtin_frame_address(0), (uintptr_t)__builtin_return_address(0)})

/* A robust mutex whose owner died is taken all the same. */
INLINE bool is_taken(int result) {
    return likely(result == 0) || result == EOWNERDEAD;
}

/* A call that walks from this frame must not become a tail call. */
INLINE int keeping_frame(int result) {
    __asm__ volatile("" : "+r"(result));
    return result;
}

/* These two return `result`, so that the fast path need not keep it across them. */
static COLD int record_slowly(int result, void *lock, unsigned how, struct origin origin) {
    struct record *record = own_record ? own_record : claim_record();
    struct hold hold = {.lock = (uintptr_t)lock, .how = how & HOLD_BITS, .count = 1};
    find_callers(&hold.callers, origin.frame, origin.pc);
    if (record)
        add_hold(record, &hold);
    HOOK(acquired(lock, how, &hold.callers));
    return result;
}

static __attribute__((noinline)) int walk_and_publish(int result, void *lock, unsigned how, struct origin origin,
                                                      struct hold *hold) {
    find_callers(&hold->callers, origin.frame, origin.pc);
    publish_hold(hold, (uintptr_t)lock);
    HOOK(acquired(lock, how, &hold->callers));
    return (void)how, result;
}

INLINE int record_hold(int result, void *lock, unsigned how, struct origin origin) {
    struct record *record = own_record;
    uint32_t depth = likely(record) ? record->depth : CROWDED;
    if (!likely(depth < CROWDED))
        return keeping_frame(record_slowly(result, lock, how, origin));
    struct hold *hold = reserve_hold(record, depth);
    hold->how = how & HOLD_BITS;
    hold->count = 1;
    if (!likely(find_callers_quickly(&hold->callers, origin.frame, origin.pc)))
        return keeping_frame(walk_and_publish(result, lock, how, origin, hold));
    publish_hold(hold, (uintptr_t)lock);
    HOOK(acquired(lock, how, &hold->callers));
    return result;
}

#define ACQUIRE(name, how, parameters, ...)                                        \
    EXPORT int name parameters {                                                   \
        if (!HAS_REAL(name))                                                       \
            return ENOSYS;                                                         \
        int result = real.name(__VA_ARGS__);                                       \
        return is_taken(result) ? record_hold(result, lock, how, ORIGIN) : result; \
    }

ACQUIRE(pthread_mutex_lock, MUTEX, (mutex *lock), lock)
ACQUIRE(pthread_mutex_trylock, MUTEX | LOCK_TRY, (mutex *lock), lock)
ACQUIRE(pthread_mutex_timedlock, MUTEX | LOCK_TIMED, (mutex *lock, deadline until), lock, until)
ACQUIRE(pthread_mutex_clocklock, MUTEX | LOCK_TIMED, (mutex *lock, clockid_t id, deadline until), lock, id, until)
ACQUIRE(pthread_rwlock_rdlock, READ, (rwlock *lock), lock)
ACQUIRE(pthread_rwlock_tryrdlock, READ | LOCK_TRY, (rwlock *lock), lock)
ACQUIRE(pthread_rwlock_timedrdlock, READ | LOCK_TIMED, (rwlock *lock, deadline until), lock, until)
ACQUIRE(pthread_rwlock_clockrdlock, READ | LOCK_TIMED, (rwlock *lock, clockid_t id, deadline until), lock, id, until)
ACQUIRE(pthread_rwlock_wrlock, WRITE, (rwlock *lock), lock)
ACQUIRE(pthread_rwlock_trywrlock, WRITE | LOCK_TRY, (rwlock *lock), lock)
ACQUIRE(pthread_rwlock_timedwrlock, WRITE | LOCK_TIMED, (rwlock *lock, deadline until), lock, until)
ACQUIRE(pthread_rwlock_clockwrlock, WRITE | LOCK_TIMED, (rwlock *lock, clockid_t id, deadline until), lock, id, until)
ACQUIRE(mtx_lock, MUTEX, (mutex *lock), lock)
ACQUIRE(mtx_trylock, MUTEX | LOCK_TRY, (mutex *lock), lock)
ACQUIRE(mtx_timedlock, MUTEX | LOCK_TIMED, (mutex *lock, deadline until), lock, until)

#define RELEASE(name, type, how)                                              \
    static __attribute__((noinline)) int name##_slowly(type *lock) {          \
        if (!HAS_REAL(name))                                                  \
            return ENOSYS;                                                    \
        struct hold removed;                                                  \
        bool matched = own_record && remove_hold(own_record, lock, &removed); \
        int result = real.name(lock);                                         \
        if (!matched && result == 0)                                          \
            note_unmatched_release(own_record, lock);                         \
        return result;                                                        \
    }                                                                         \
    EXPORT int name(type *lock) {                                             \
        HOOK(releasing(lock, how));                                           \
        if (likely(own_record && pop_hold(own_record, lock)))                 \
            return real.name(lock);                                           \
        return name##_slowly(lock);                                           \
    }

RELEASE(pthread_mutex_unlock, mutex, MUTEX)
RELEASE(pthread_rwlock_unlock, rwlock, LOCK_RWLOCK)
RELEASE(mtx_unlock, mutex, MUTEX)

/* The address names another lock from now on, so this thread's holds of the old one are void. */
static void reset(void *lock) {
    struct hold removed;
    while (own_record && remove_hold(own_record, lock, &removed))
        continue;
    HOOK(reset(lock));
}

#define RESET(name, parameters, ...)         \
    EXPORT int name parameters {             \
        if (!HAS_REAL(name))                 \
            return ENOSYS;                   \
        int result = real.name(__VA_ARGS__); \
        if (result == 0)                     \
            reset(lock);                     \
        return result;                       \
    }

RESET(pthread_mutex_init, (mutex *lock, const pthread_mutexattr_t *attributes), lock, attributes)
RESET(pthread_mutex_destroy, (mutex *lock), lock)
RESET(pthread_rwlock_init, (rwlock *lock, const pthread_rwlockattr_t *attributes), lock, attributes)
RESET(pthread_rwlock_destroy, (rwlock *lock), lock)
RESET(mtx_init, (mutex *lock, int type), lock, type)

EXPORT void mtx_destroy(mutex *lock) {
    if (HAS_REAL(mtx_destroy))
        real.mtx_destroy(lock);
    reset(lock);
}

/* A condition wait releases its mutex and retakes it, also when the thread is cancelled. The hold comes back
   with the callers that first took it, since those are the lines that a reader must change. */
struct suspension {
    bool is_pending;
    struct hold hold;
    struct cleanup cleanup;
};

static void retake(void *hold) {
    add_hold(own_record, hold);
}

/* pthread_cleanup_push is a macro, and another in each C library. These two functions are common to them. */
INLINE void suspend(struct suspension *suspension, void *lock) {
    suspension->is_pending = own_record && remove_hold(own_record, lock, &suspension->hold);
    if (suspension->is_pending && !libc._pthread_cleanup_push)
        find_functions();
    suspension->is_pending &= libc._pthread_cleanup_push && libc._pthread_cleanup_pop;
    if (suspension->is_pending)
        libc._pthread_cleanup_push(&suspension->cleanup, retake, &suspension->hold);
}

INLINE void resume(struct suspension *suspension, bool is_retaken) {
    if (suspension->is_pending)
        libc._pthread_cleanup_pop(&suspension->cleanup, is_retaken);
}

INLINE void announce_retake(void *lock, const condition *signalled, struct origin origin) {
#ifdef GDBDL_ORDERS
    struct callers callers;
    find_callers(&callers, origin.frame, origin.pc);
    HOOK(acquired(lock, MUTEX | LOCK_RETAKE, &callers));
    if (signalled)
        HOOK(woken(signalled, &callers));
#else
    (void)lock, (void)signalled, (void)origin;
#endif
}

#define WAIT(name, parameters, ...)                                     \
    EXPORT int name parameters {                                        \
        if (!HAS_REAL(name))                                            \
            return ENOSYS;                                              \
        HOOK(releasing(lock, MUTEX));                                   \
        struct suspension suspension;                                   \
        suspend(&suspension, lock);                                     \
        int result = real.name(__VA_ARGS__);                            \
        resume(&suspension, result != ENOTRECOVERABLE);                 \
        if (result != ENOTRECOVERABLE && result != EPERM)               \
            announce_retake(lock, result == 0 ? cond : NULL, ORIGIN);   \
        return result;                                                  \
    }

WAIT(pthread_cond_wait, (condition *cond, mutex *lock), cond, lock)
WAIT(pthread_cond_timedwait, (condition *cond, mutex *lock, deadline until), cond, lock, until)
WAIT(pthread_cond_clockwait, (condition *cond, mutex *lock, clockid_t id, deadline until), cond, lock, id, until)
WAIT(cnd_wait, (condition *cond, mutex *lock), cond, lock)
WAIT(cnd_timedwait, (condition *cond, mutex *lock, deadline until), cond, lock, until)

#ifdef __x86_64__
WAIT(old_pthread_cond_wait, (condition *cond, mutex *lock), cond, lock)
WAIT(old_pthread_cond_timedwait, (condition *cond, mutex *lock, deadline until), cond, lock, until)
AS_SUPERSEDED(pthread_cond_wait)
AS_SUPERSEDED(pthread_cond_timedwait)
#endif

EXPORT int dlclose(void *handle) {
    int result = HAS_REAL(dlclose) ? real.dlclose(handle) : -1;
    forget_steps();
    if (result == 0)
        HOOK(unloaded());
    return result;
}

/* fork() runs the handler that start_records() registered. This form runs none. */
EXPORT pid_t _Fork(void) {
    if (!HAS_REAL(_Fork))
        return errno = ENOSYS, -1;
    pid_t pid = real._Fork();
    if (pid == 0)
        adopt_records();
    return pid;
}
