// A thread sleeps on a mutex that is free and held by turns, as the last in a queue sees it on a starved machine.
// Each line of input changes which.
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void *waiter(void *unused) {
    pthread_mutex_lock(&lock);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_mutex_lock(&lock);
    pthread_create(&thread, NULL, waiter, NULL);
    dprintf(1, "READY %d\n", getpid());
    for (pthread_mutex_t other = PTHREAD_MUTEX_INITIALIZER; getchar() == '\n'; dprintf(1, "changed\n")) {
        pthread_mutex_t before = lock;
        lock = other;
        other = before;
    }
}
