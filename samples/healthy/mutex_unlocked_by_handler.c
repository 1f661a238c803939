// A normal mutex in place of a semaphore: "main" waits on it, and the handler for SIGALRM unlocks it.
// EXPECT: {"verdict": ["blocked", "suspected"], "cycles": []}
#include "../stage.h"
#include <signal.h>
#ifndef SECONDS
#define SECONDS 600 // after which it exits with 0
#endif

static pthread_mutex_t tick = PTHREAD_MUTEX_INITIALIZER;

static void on_alarm(int number) { pthread_mutex_unlock(&tick); }

static void rest(void *arg) { idle(); }

int main(int argc, char **argv) {
    stage(argc, argv);
    start("rest", rest, NULL);
    pthread_mutex_lock(&tick);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm}, NULL);
    alarm(SECONDS);
    announce();
    pthread_mutex_lock(&tick);
}
