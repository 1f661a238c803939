// A signal parks "worker" in its handler while it waits for a mutex, as a garbage collector does. The mutex is released
// meanwhile, so the wait beneath the handler is one for a free lock.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../stage.h"
#include <signal.h>

static pthread_mutex_t heap = PTHREAD_MUTEX_INITIALIZER;
static volatile bool parked;

static void park(int number) {
    parked = true;
    sleep(3600);
}

static void worker(void *arg) {
    pthread_mutex_lock(&heap);
    pthread_mutex_unlock(&heap);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    signal(SIGUSR1, park);
    pthread_mutex_lock(&heap);
    pthread_kill(start("worker", worker, NULL), SIGUSR1);
    while (!parked) usleep(1000);
    pthread_mutex_unlock(&heap);
    return ready();
}
