// Threads wait for a mutex and for a read-held rwlock for as long as main waits for a line of input. Then it
// either releases them and succeeds, or, given "exit", has the holder exit with the rwlock still held.
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <semaphore.h>
#include <unistd.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static sem_t holding, go_on;
static char line[16];

static void *holder(void *unused) {
    pthread_mutex_lock(&mutex);
    pthread_rwlock_rdlock(&rwlock); // HOLD holder
    sem_post(&holding);
    sem_wait(&go_on);
    pthread_mutex_unlock(&mutex);
    if (strcmp(line, "exit\n")) pthread_rwlock_unlock(&rwlock);
    return NULL;
}

static void *want_mutex(void *unused) {
    pthread_mutex_lock(&mutex);
    pthread_mutex_unlock(&mutex);
    return NULL;
}

static void *want_rwlock(void *unused) {
    pthread_rwlock_wrlock(&rwlock);
    pthread_rwlock_unlock(&rwlock);
    return NULL;
}

int main(void) {
    pthread_t threads[3];
    pthread_create(&threads[0], NULL, holder, NULL);
    sem_wait(&holding);
    pthread_create(&threads[1], NULL, want_mutex, NULL);
    pthread_create(&threads[2], NULL, want_rwlock, NULL);
    dprintf(1, "READY %d\n", getpid());
    fgets(line, sizeof line, stdin);
    sem_post(&go_on);
    for (int i = 0; i < 3; i++) pthread_join(threads[i], NULL);
    puts("finished");
}
