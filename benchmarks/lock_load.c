/* Does nothing but lock: lock_load THREADS STEPS
 *
 * For each number on its input, the threads share that many rounds, and it prints the seconds that they took.
 * With STEPS 0 a round is a bare lock and unlock of the thread's own mutex. Otherwise it is STEPS of arithmetic and
 * then two locks, nested: the thread's own and the next of 1,024 that all threads share. */
#include "clock.h"
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define SHARED 1024

static struct { _Alignas(64) pthread_mutex_t lock; uint64_t total; } shared[SHARED];
static pthread_barrier_t turn;
static long steps, rounds;

static __attribute__((noinline)) void bare(pthread_mutex_t *own) {
    for (long left = rounds; left; left--) {
        pthread_mutex_lock(own);
        pthread_mutex_unlock(own);
    }
}

static __attribute__((noinline)) void nested(pthread_mutex_t *own, uint64_t value) {
    for (long left = rounds, next = value * 389; left; left--, next++) {
        for (long step = steps; step; step--)
            value = value * 6364136223846793005u + 1442695040888963407u;
        pthread_mutex_lock(own);
        pthread_mutex_lock(&shared[next % SHARED].lock);
        shared[next % SHARED].total += value;
        pthread_mutex_unlock(&shared[next % SHARED].lock);
        pthread_mutex_unlock(own);
    }
}

static void *work(void *number) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    for (;;) {
        pthread_barrier_wait(&turn);
        steps ? nested(&own, (uintptr_t)number) : bare(&own);
        pthread_barrier_wait(&turn);
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 3)
        return 2;
    long threads = atol(argv[1]);
    steps = atol(argv[2]);
    pthread_barrier_init(&turn, NULL, threads + 1);
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 1 << 20);
    for (long number = 0; number < threads; number++)
        if (pthread_create(&(pthread_t){0}, &small, work, (void *)number))
            return 1;
    dprintf(1, "%d\n", getpid());
    for (long total; scanf("%ld", &total) == 1;) {
        rounds = (total + threads - 1) / threads;
        double start = now();
        pthread_barrier_wait(&turn);
        pthread_barrier_wait(&turn);
        dprintf(1, "%.9f\n", (now() - start) * total / (rounds * threads));
    }
    _exit(0);
}
