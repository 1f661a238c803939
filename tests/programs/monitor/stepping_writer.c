// The main thread joins a writer, which waits for one read-held lock after another. Each line of input frees one.
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

#define LOCKS 16

static pthread_rwlock_t locks[LOCKS];
static pthread_barrier_t all_held;

static void *reader(void *unused) {
    for (int i = 0; i < LOCKS; i++)
        pthread_rwlock_rdlock(&locks[i]);
    pthread_barrier_wait(&all_held);
    for (int i = 0; i < LOCKS && getchar() == '\n'; i++)
        pthread_rwlock_unlock(&locks[i]);
    return unused;
}

static void *writer(void *unused) {
    pthread_barrier_wait(&all_held);
    dprintf(1, "READY %d\n", getpid());
    for (int i = 0; i < LOCKS; i++) {
        pthread_rwlock_wrlock(&locks[i]);
        pthread_rwlock_unlock(&locks[i]);
        dprintf(1, "%d\n", i);
    }
    return unused;
}

int main(void) {
    pthread_t threads[2];
    for (int i = 0; i < LOCKS; i++)
        pthread_rwlock_init(&locks[i], NULL);
    pthread_barrier_init(&all_held, NULL, 2);
    pthread_create(&threads[0], NULL, reader, NULL);
    pthread_create(&threads[1], NULL, writer, NULL);
    pthread_join(threads[1], NULL);
}
