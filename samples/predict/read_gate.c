// Both threads hold the same outer lock, but only to read, so it does not keep them apart.
// PREDICT: {"inversion": "mutex"}
#include "turns.h"

static pthread_rwlock_t schema = PTHREAD_RWLOCK_INITIALIZER;
MUTEX(rows);
MUTEX(keys);

static void insert(void *arg) {
    pthread_rwlock_rdlock(&schema);
    LOCK(rows); // HOLD inversion
    LOCK(keys); // WAIT inversion
    UNLOCK(keys);
    UNLOCK(rows);
    pthread_rwlock_unlock(&schema);
}

static void lookup(void *arg) {
    pthread_rwlock_rdlock(&schema);
    LOCK(keys); // HOLD inversion
    LOCK(rows); // WAIT inversion
    UNLOCK(rows);
    UNLOCK(keys);
    pthread_rwlock_unlock(&schema);
}

int main(void) {
    turn("insert", insert, NULL);
    turn("lookup", lookup, NULL);
}
