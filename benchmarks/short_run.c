/* A whole short run: short_run THREADS STEPS ROUNDS
 *
 * The threads start, share ROUNDS rounds and exit. A round is STEPS of arithmetic, and then a read lock and a mutex of
 * one of 4,096 shards. It prints the seconds from the first start to the last join. */
#include "clock.h"
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define SHARDS 4096

static struct { _Alignas(64) pthread_rwlock_t table; pthread_mutex_t lock; uint64_t total; } shards[SHARDS];
static long steps, rounds;

static void *work(void *number) {
    uint64_t value = (uintptr_t)number;
    for (long left = rounds; left; left--) {
        for (long step = steps; step; step--)
            value = value * 6364136223846793005u + 1442695040888963407u;
        unsigned index = (value >> 40) % SHARDS;
        pthread_rwlock_rdlock(&shards[index].table);
        pthread_mutex_lock(&shards[index].lock);
        shards[index].total += value;
        pthread_mutex_unlock(&shards[index].lock);
        pthread_rwlock_unlock(&shards[index].table);
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 4)
        return 2;
    long count = atol(argv[1]);
    steps = atol(argv[2]), rounds = atol(argv[3]) / count;
    pthread_t *threads = calloc(count, sizeof *threads);
    double start = now();
    for (long number = 0; number < count; number++)
        if (pthread_create(&threads[number], NULL, work, (void *)number))
            return 1;
    for (long number = 0; number < count; number++)
        pthread_join(threads[number], NULL);
    printf("%.6f\n", now() - start);
}
