// A daemon with nothing to do: its main thread waits on a condition variable that the handler for SIGTERM signals.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../stage.h"
#include <signal.h>

static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t asked = PTHREAD_COND_INITIALIZER;
static volatile sig_atomic_t stop;

static void on_term(int number) {
    stop = 1;
    pthread_cond_signal(&asked);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    signal(SIGTERM, on_term);
    announce();
    pthread_mutex_lock(&state);
    while (!stop) pthread_cond_wait(&asked, &state);
    pthread_mutex_unlock(&state);
}
