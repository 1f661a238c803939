// A collector parks a thread in a signal handler while that thread waits for a mutex, so the system call
// on view is the handler's and the wait lies beneath it. Healthy: the thread waited for nothing.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["mutator"], "orphaned": []}
#include "../stage.h"
#include <signal.h>

static pthread_mutex_t heap = PTHREAD_MUTEX_INITIALIZER;
static volatile bool collecting = true;
static volatile long objects;

static void park(int signal) {
    while (collecting) pause();
}

static void mutator(void *arg) {
    if (healthy) idle();
    pthread_mutex_lock(&heap); // WAIT mutator
    objects++;
    pthread_mutex_unlock(&heap);
}

static void collector(void *arg) {
    pthread_mutex_lock(&heap); // HOLD collector
    sleep(3600);
    collecting = false;
    pthread_mutex_unlock(&heap);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    signal(SIGUSR2, park);
    start("collector", collector, NULL);
    pthread_kill(start("mutator", mutator, NULL), SIGUSR2);
    return ready();
}
