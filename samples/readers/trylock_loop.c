// The reader took whichever replica's lock it could get, in a loop of tries; the first was being written.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["query", "failover"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

enum { REPLICAS = 3 };
static struct replica { long lag; pthread_rwlock_t lock; } replicas[REPLICAS];
static pthread_mutex_t topology = PTHREAD_MUTEX_INITIALIZER;

static struct replica *pick_replica(void) {
    for (unsigned i = 0;; i++) {
        struct replica *replica = &replicas[i % REPLICAS];
        if (pthread_rwlock_tryrdlock(&replica->lock) == 0) return replica; // HOLD query
        sched_yield();
    }
}

static void query(void *arg) {
    struct replica *replica = pick_replica();
    meet();
    pthread_mutex_lock(&topology); // WAIT query
    replica->lag++;
    pthread_mutex_unlock(&topology);
    pthread_rwlock_unlock(&replica->lock);
}

static void resync(void *arg) {
    pthread_rwlock_wrlock(&replicas[0].lock);
    sleep(3600);
    pthread_rwlock_unlock(&replicas[0].lock);
}

static void failover(void *arg) {
    pthread_mutex_lock(&topology); // HOLD failover
    pthread_rwlock_wrlock(&replicas[1].lock); // WAIT failover
    replicas[1].lag = 0;
    pthread_rwlock_unlock(&replicas[1].lock);
    pthread_mutex_unlock(&topology);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("resync", resync, NULL);
    start("query", query, NULL);
    start("failover", failover, NULL);
    return ready();
}
