// For musl, whose normal mutex and rwlock record no owner: a reader wants a mutex whose holder wants to write.
// Healthy: the reader is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["lookup", "reload"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t routes = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t stats = PTHREAD_MUTEX_INITIALIZER;
static volatile long hits;

static void lookup(void *arg) {
    pthread_rwlock_rdlock(&routes); // HOLD lookup
    meet();
    if (healthy) sleep(3600);
    pthread_mutex_lock(&stats); // WAIT lookup
    hits++;
    pthread_mutex_unlock(&stats);
    pthread_rwlock_unlock(&routes);
}

static void reload(void *arg) {
    pthread_mutex_lock(&stats); // HOLD reload
    pthread_rwlock_wrlock(&routes); // WAIT reload
    hits = 0;
    pthread_rwlock_unlock(&routes);
    pthread_mutex_unlock(&stats);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("lookup", lookup, NULL);
    start("reload", reload, NULL);
    return ready();
}
