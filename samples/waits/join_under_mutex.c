// "stopper" joins the worker while it holds the mutex that the worker needs in order to finish.
// Healthy: it lets go first, and then waits for a worker that is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["stopper", "worker"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static volatile bool stopping;
static pthread_t worker_thread;

static void worker(void *arg) {
    meet();
    pthread_mutex_lock(&state); // WAIT worker
    bool flush = stopping;
    pthread_mutex_unlock(&state);
    if (flush) sleep(3600);
}

static void stopper(void *arg) {
    pthread_mutex_lock(&state); // HOLD stopper
    stopping = true;
    if (healthy) pthread_mutex_unlock(&state);
    pthread_join(worker_thread, NULL); // WAIT stopper
    if (!healthy) pthread_mutex_unlock(&state);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    worker_thread = start("worker", worker, NULL);
    start("stopper", stopper, NULL);
    return ready();
}
