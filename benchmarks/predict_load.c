/* Healthy lock traffic for the recorder: predict_load nested|requests ROUNDS
 *
 * nested:   one thread takes two locks, one inside the other, and does nothing else.
 * requests: four workers each make a pair of locks for every request, and nest them with shared ones.
 * It prints its CPU seconds and its peak resident kilobytes. */
#define _GNU_SOURCE
#include <err.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define WORKERS 4
#define BUCKETS 16

static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t buckets[BUCKETS], journal = PTHREAD_MUTEX_INITIALIZER;
static long rounds;

static void *nested(void *unused) {
    for (long round = 0; round < rounds; round++) {
        pthread_mutex_lock(&buckets[0]);
        pthread_mutex_lock(&journal);
        pthread_mutex_unlock(&journal);
        pthread_mutex_unlock(&buckets[0]);
    }
    return unused;
}

static void *requests(void *unused) {
    for (long round = 0; round < rounds / WORKERS; round++) {
        pthread_mutex_t *request = calloc(2, sizeof *request), *bucket = &buckets[round % BUCKETS];
        pthread_rwlock_rdlock(&table);
        pthread_mutex_lock(&request[0]);
        pthread_mutex_lock(bucket);
        pthread_mutex_unlock(bucket);
        pthread_mutex_lock(&request[1]);
        pthread_mutex_lock(&journal);
        pthread_mutex_unlock(&journal);
        pthread_mutex_unlock(&request[1]);
        pthread_mutex_unlock(&request[0]);
        pthread_rwlock_unlock(&table);
        free(request);
    }
    return unused;
}

/* getrusage would count the peak of whatever process was here before exec. */
static long peak_kilobytes(void) {
    char line[256];
    long peak = 0;
    FILE *status = fopen("/proc/self/status", "r");
    while (status && fgets(line, sizeof line, status))
        sscanf(line, "VmHWM: %ld", &peak);
    return peak;
}

int main(int argc, char **argv) {
    if (argc != 3)
        errx(2, "usage: predict_load nested|requests ROUNDS");
    rounds = atol(argv[2]);
    int count = strcmp(argv[1], "nested") ? WORKERS : 1;
    pthread_t threads[WORKERS];
    clock_t start = clock();
    for (int i = 0; i < count; i++)
        pthread_create(&threads[i], NULL, count > 1 ? requests : nested, NULL);
    for (int i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
    printf("%.6f %ld\n", (double)(clock() - start) / CLOCKS_PER_SEC, peak_kilobytes());
}
