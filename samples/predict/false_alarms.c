// Seven inversions of lock order, none of which can deadlock.
// PREDICT: {}
// DROP: ["gate", "held-across", "one-thread", "ordered", "readers", "timeout", "trylock"]
#include "turns.h"

#define NEST(outer, inner) (LOCK(outer), LOCK(inner), UNLOCK(inner), UNLOCK(outer))

MUTEX(alone_a); MUTEX(alone_b);
MUTEX(early_a); MUTEX(early_b);
MUTEX(gate); MUTEX(gated_a); MUTEX(gated_b);
MUTEX(tried_a); MUTEX(tried_b);
MUTEX(timed_a); MUTEX(timed_b);
MUTEX(lent); MUTEX(lent_a); MUTEX(lent_b);
MUTEX(entry);
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;

static void setup(void *arg) {
    NEST(early_a, early_b);
}

static void forwards(void *arg) {
    NEST(alone_a, alone_b);
    NEST(alone_b, alone_a);
    NEST(early_b, early_a);
    NEST(tried_a, tried_b);
    NEST(timed_a, timed_b);

    LOCK(gate);
    NEST(gated_a, gated_b);
    UNLOCK(gate);

    LOCK(lent);
    NEST(lent_a, lent_b);
    UNLOCK(lent);

    pthread_rwlock_rdlock(&table);
    LOCK(entry);
    UNLOCK(entry);
    pthread_rwlock_unlock(&table);
}

static void backwards(void *arg) {
    LOCK(gate);
    NEST(gated_b, gated_a);
    UNLOCK(gate);

    LOCK(tried_b);
    if (pthread_mutex_trylock(&tried_a) == 0) UNLOCK(tried_a);
    UNLOCK(tried_b);

    struct timespec deadline = in_an_hour();
    LOCK(timed_b);
    if (pthread_mutex_timedlock(&timed_a, &deadline) == 0) UNLOCK(timed_a);
    UNLOCK(timed_b);

    LOCK(entry);
    pthread_rwlock_rdlock(&table);
    pthread_rwlock_unlock(&table);
    UNLOCK(entry);
}

/* Its parent holds `lent` for as long as it lives. */
static void borrower(void *arg) {
    NEST(lent_b, lent_a);
}

int main(void) {
    pthread_join(launch("setup", setup, NULL)->thread, NULL);
    turn("forwards", forwards, NULL);
    turn("backwards", backwards, NULL);
    LOCK(lent);
    pthread_join(launch("borrower", borrower, NULL)->thread, NULL);
    UNLOCK(lent);
}
