// Two threads deadlock while a third sends them signals, as a profiler would, and 300 more idle.
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <unistd.h>

static pthread_mutex_t locks[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
static pthread_barrier_t both, never;

static void sample(int signal) {}

static void *idle(void *unused) {
    pthread_barrier_wait(&never);
    return NULL;
}

static void *cross(void *first) {
    pthread_mutex_lock(&locks[(long)first]);
    pthread_barrier_wait(&both);
    pthread_mutex_lock(&locks[!first]);
    return NULL;
}

int main(void) {
    pthread_t threads[2];
    signal(SIGPROF, sample);
    pthread_barrier_init(&both, NULL, 2);
    pthread_barrier_init(&never, NULL, 1000);
    for (int i = 0; i < 300; i++) pthread_create(threads, NULL, idle, NULL);
    for (long i = 0; i < 2; i++) pthread_create(&threads[i], NULL, cross, (void *)i);
    for (int i = 0;; i++) {
        usleep(20000);
        pthread_kill(threads[i % 2], SIGPROF);
    }
}
