// A caller locks a mutex twice, and a worker is to unlock it when it is done. But the worker needs the caller's queue.
// Healthy: the worker is merely slow, and the caller's wait for its own mutex is no self-deadlock.
// EXPECT: {"verdict": "suspected", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t done, queue;

static void caller(void *arg) {
    pthread_mutex_lock(&queue); // HOLD caller
    pthread_mutex_lock(&done);
    meet();
    pthread_mutex_lock(&done); // WAIT caller
}

static void worker(void *arg) {
    meet();
    if (healthy) sleep(3600);
    if (!healthy) pthread_mutex_lock(&queue); // WAIT worker
    pthread_mutex_unlock(&done);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("caller", caller, NULL);
    start("worker", worker, NULL);
    return ready();
}
