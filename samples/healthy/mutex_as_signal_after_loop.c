// glibc lets any thread unlock a normal mutex, and "main" uses one as a signal. "worker" loops before it unlocks.
// EXPECT: {"verdict": ["blocked", "suspected"], "cycles": []}
#include "../stage.h"
#ifndef SECONDS
#define SECONDS 600 // after which it exits with 0
#endif

static pthread_mutex_t done = PTHREAD_MUTEX_INITIALIZER;

static void worker(void *arg) {
    for (time_t end = time(NULL) + SECONDS; time(NULL) < end;) usleep(100000);
    pthread_mutex_unlock(&done);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_mutex_lock(&done);
    launch("worker", worker, NULL);
    announce();
    pthread_mutex_lock(&done);
}
