/* Locks that no record describes. -DLOCK=NAME picks one: the type NAME_t, with NAME_init, NAME_take and NAME_give. */
#include "../stage.h"
#include <sched.h>
#include <stdatomic.h>

#define GLUE_(a, b) a##b
#define GLUE(a, b) GLUE_(a, b)
#define lock_t GLUE(LOCK, _t)
#define init GLUE(LOCK, _init)
#define take GLUE(LOCK, _take)
#define give GLUE(LOCK, _give)
#define INLINE static inline __attribute__((always_inline))

/* Made of a mutex, a condition variable and some state. */

typedef struct {
    pthread_mutex_t guard;
    pthread_cond_t freed;
    bool taken, closing;
    int permits, next, serving, depth, waiters;
    pthread_t owner;
} flag_t, owner_t, permit_t, ticket_t, nested_t;

INLINE void flag_init(flag_t *lock) { lock->permits = 1; }
#define owner_init flag_init
#define permit_init flag_init
#define ticket_init flag_init
#define nested_init flag_init

INLINE void flag_take(flag_t *lock) {
    pthread_mutex_lock(&lock->guard);
    while (lock->taken) pthread_cond_wait(&lock->freed, &lock->guard);
    lock->taken = true;
    pthread_mutex_unlock(&lock->guard);
}
INLINE void flag_give(flag_t *lock) {
    pthread_mutex_lock(&lock->guard);
    lock->taken = false;
    pthread_cond_signal(&lock->freed);
    pthread_mutex_unlock(&lock->guard);
}

/* It records its holder, has a second way out of its wait, and signals after it has unlocked. */
static NOINLINE void owner_take(owner_t *lock) {
    pthread_mutex_lock(&lock->guard);
    while (lock->owner && !lock->closing) pthread_cond_wait(&lock->freed, &lock->guard);
    if (lock->closing) pthread_mutex_unlock(&lock->guard), pthread_exit(NULL);
    lock->owner = pthread_self();
    pthread_mutex_unlock(&lock->guard);
}
static NOINLINE void owner_give(owner_t *lock) {
    pthread_mutex_lock(&lock->guard);
    if (lock->owner != pthread_self()) abort();
    lock->owner = 0;
    pthread_mutex_unlock(&lock->guard);
    pthread_cond_broadcast(&lock->freed);
}

/* It counts, and wakes now and then to test its condition again. */
static void permit_take(permit_t *lock) {
    pthread_mutex_lock(&lock->guard);
    while (lock->permits <= 0) {
        struct timespec deadline = in_an_hour();
        pthread_cond_timedwait(&lock->freed, &lock->guard, &deadline);
    }
    lock->permits--;
    pthread_mutex_unlock(&lock->guard);
}
static void permit_give(permit_t *lock) {
    pthread_mutex_lock(&lock->guard);
    lock->permits++;
    pthread_cond_signal(&lock->freed);
    pthread_mutex_unlock(&lock->guard);
}

static void ticket_take(ticket_t *lock) {
    pthread_mutex_lock(&lock->guard);
    for (int own = lock->next++; own != lock->serving;) pthread_cond_wait(&lock->freed, &lock->guard);
    pthread_mutex_unlock(&lock->guard);
}
static void ticket_give(ticket_t *lock) {
    pthread_mutex_lock(&lock->guard);
    lock->serving++;
    pthread_cond_broadcast(&lock->freed);
    pthread_mutex_unlock(&lock->guard);
}

/* Its holder may take it again, and it signals only if it counts a waiter. */
static void nested_take(nested_t *lock) {
    pthread_mutex_lock(&lock->guard);
    lock->waiters++;
    while (lock->depth && lock->owner != pthread_self()) pthread_cond_wait(&lock->freed, &lock->guard);
    lock->waiters--, lock->depth++, lock->owner = pthread_self();
    pthread_mutex_unlock(&lock->guard);
}
static void nested_give(nested_t *lock) {
    pthread_mutex_lock(&lock->guard);
    if (!--lock->depth && lock->waiters) pthread_cond_signal(&lock->freed);
    pthread_mutex_unlock(&lock->guard);
}

typedef sem_t semaphore_t;
#define semaphore_init(lock) sem_init(lock, 0, 1)
#define semaphore_take sem_wait
#define semaphore_give sem_post

/* Loops that retry. */

typedef pthread_mutex_t trylock_t, yielding_t, timedlock_t, impatient_t, stoppable_t, counted_t, seldom_t;
#define trylock_init(lock) pthread_mutex_init(lock, NULL)
#define yielding_init trylock_init
#define timedlock_init trylock_init
#define impatient_init trylock_init
#define stoppable_init trylock_init
#define counted_init trylock_init
#define seldom_init trylock_init
#define trylock_give pthread_mutex_unlock
#define yielding_give trylock_give
#define timedlock_give trylock_give
#define impatient_give trylock_give
#define stoppable_give trylock_give
#define counted_give trylock_give
#define seldom_give trylock_give

#define trylock_take(lock) while (pthread_mutex_trylock(lock)) usleep(20000)
#define yielding_take(lock) while (pthread_mutex_trylock(lock) == EBUSY) sched_yield()
#define timedlock_take(lock) for (struct timespec end; end = in_an_hour(), pthread_mutex_timedlock(lock, &end);)

/* These can end without the lock. `counted` has one branch for both ways out, and `seldom` hardly ever looks. */
static volatile bool stopping;
#define impatient_take(lock) for (time_t end = time(NULL) + 3600; pthread_mutex_trylock(lock); usleep(20000)) if (time(NULL) > end) return
#define stoppable_take(lock) while (pthread_mutex_trylock(lock) && !stopping) usleep(20000)
#define counted_take(lock) for (int n = 0; (pthread_mutex_trylock(lock) != 0) & (++n < 1000000);) usleep(20000)
#define seldom_take(lock) for (int n = 0; pthread_mutex_trylock(lock) && !(++n % 99999 == 0 && stopping);) usleep(20000)

typedef pthread_rwlock_t trywrlock_t;
#define trywrlock_init(lock) pthread_rwlock_init(lock, NULL)
#define trywrlock_take(lock) while (pthread_rwlock_trywrlock(lock)) usleep(20000)
#define trywrlock_give pthread_rwlock_unlock

typedef pthread_spinlock_t tryspin_t;
#define tryspin_init(lock) pthread_spin_init(lock, PTHREAD_PROCESS_PRIVATE)
#define tryspin_take(lock) while (pthread_spin_trylock(lock)) usleep(20000)
#define tryspin_give pthread_spin_unlock

typedef atomic_flag exchange_t;
#define exchange_init atomic_flag_clear
#define exchange_take(lock) while (atomic_flag_test_and_set(lock)) usleep(20000)
#define exchange_give atomic_flag_clear

/* It only reads while the lock is held, and never sleeps. */
typedef atomic_int spin_t;
#define spin_init(lock) atomic_store(lock, 0)
#define spin_give(lock) atomic_store_explicit(lock, 0, memory_order_release)
static NOINLINE void spin_take(spin_t *lock) {
    for (int free = 0; !atomic_compare_exchange_weak(lock, &free, 1); free = 0)
        while (atomic_load_explicit(lock, memory_order_relaxed)) {
#ifdef __x86_64__
            __builtin_ia32_pause();
#endif
        }
}

typedef struct {
    atomic_uint next, serving;
} turns_t;
#define turns_init(lock) memset(lock, 0, sizeof(turns_t))
#define turns_take(lock) for (unsigned own = (lock)->next++; (lock)->serving != own;) usleep(20000)
#define turns_give(lock) (lock)->serving++

static void tick(void *arg) {
    for (;;) sleep(1);
}
