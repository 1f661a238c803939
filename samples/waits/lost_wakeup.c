// The signal is sent before the worker waits, and the worker tests no predicate. Now every thread sleeps on
// something that only another of them could signal. Healthy: it tests one.
// EXPECT: {"verdict": "suspected", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t posted = PTHREAD_COND_INITIALIZER;
static bool has_job;

static void worker(void *arg) {
    meet();
    pthread_mutex_lock(&lock);
    if (!healthy || !has_job) pthread_cond_wait(&posted, &lock); // WAIT worker
    pthread_mutex_unlock(&lock);
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_t thread = start("worker", worker, NULL);
    pthread_mutex_lock(&lock);
    has_job = true;
    pthread_cond_signal(&posted);
    pthread_mutex_unlock(&lock);
    announce();
    pthread_join(thread, NULL); // WAIT main
    return 0;
}
