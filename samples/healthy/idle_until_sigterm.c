// A daemon with nothing to do: its workers wait for jobs, and its main thread for a semaphore that SIGTERM posts.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../stage.h"
#include <signal.h>

static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static sem_t stop;
static volatile int jobs;

static void on_term(int number) { sem_post(&stop); }

static void worker(void *arg) {
    pthread_mutex_lock(&queue);
    while (!jobs) pthread_cond_wait(&filled, &queue);
    pthread_mutex_unlock(&queue);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    sem_init(&stop, 0, 0);
    signal(SIGTERM, on_term);
    start("first", worker, NULL);
    start("second", worker, NULL);
    announce();
    while (sem_wait(&stop)) {}
}
