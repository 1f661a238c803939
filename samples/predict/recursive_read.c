// Three locks are read twice over. A writer can come between the two reads only on `routes`:
// `plain` lets readers past a waiting writer, and nobody writes `constant`.
// PREDICT: {"recursion": "rwlock"}
#include "turns.h"

static pthread_rwlock_t routes = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
static pthread_rwlock_t constant = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
static pthread_rwlock_t plain = PTHREAD_RWLOCK_INITIALIZER;

static void read_twice(pthread_rwlock_t *lock) {
    pthread_rwlock_rdlock(lock);
    pthread_rwlock_rdlock(lock);
    pthread_rwlock_unlock(lock);
    pthread_rwlock_unlock(lock);
}

static void resolve(void *arg) {
    read_twice(&plain);
    read_twice(&constant);
    pthread_rwlock_rdlock(&routes); // HOLD recursion
    pthread_rwlock_rdlock(&routes); // WAIT recursion
    pthread_rwlock_unlock(&routes);
    pthread_rwlock_unlock(&routes);
}

static void reload(void *arg) {
    pthread_rwlock_wrlock(&plain);
    pthread_rwlock_unlock(&plain);
    pthread_rwlock_wrlock(&routes); // WAIT recursion
    pthread_rwlock_unlock(&routes);
}

int main(void) {
    turn("resolve", resolve, NULL);
    turn("reload", reload, NULL);
}
