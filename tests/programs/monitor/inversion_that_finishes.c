// Takes two locks in both orders, one thread after the other, and uses a little of all that the monitor wraps.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t begun = PTHREAD_COND_INITIALIZER;
static int has_begun;
static _Atomic int is_over; // stands for luck

static void *forward(void *unused) {
    pthread_mutex_lock(&first);
    has_begun = 1;
    pthread_cond_signal(&begun);
    pthread_mutex_unlock(&first);

    pthread_mutex_lock(&first);
    pthread_mutex_lock(&second);
    void *volatile block = malloc(100);
    free(realloc(block, 5000));
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&first);
    is_over = 1;
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_mutex_lock(&first);
    pthread_create(&thread, NULL, forward, NULL);
    while (!has_begun) pthread_cond_wait(&begun, &first);
    pthread_mutex_unlock(&first);

    while (!is_over) usleep(200);
    pthread_mutex_lock(&second);
    pthread_mutex_lock(&first);
    pthread_mutex_unlock(&first);
    pthread_mutex_unlock(&second);
    pthread_join(thread, NULL);

    int status;
    if (!fork()) _exit(forward(NULL) != NULL);
    wait(&status);
    printf("finished %d\n", status);
}
