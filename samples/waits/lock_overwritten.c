// Clearing a structure wipes its mutex while a thread waits for it, so the unlock wakes nobody.
// Healthy: only the counters are cleared.
// EXPECT: {"verdict": "orphaned", "cycles": [], "blocked": [], "orphaned": ["counter"]}
#include "../stage.h"

static struct { long hits[8]; pthread_mutex_t lock; } stats;

static void counter(void *arg) {
    pthread_mutex_lock(&stats.lock); // WAIT counter
    stats.hits[0]++;
    pthread_mutex_unlock(&stats.lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_mutex_lock(&stats.lock);
    start("counter", counter, NULL);
    memset(&stats, 0, healthy ? sizeof stats.hits : sizeof stats);
    pthread_mutex_unlock(&stats.lock);
    return ready();
}
