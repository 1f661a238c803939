// Takes two locks in both orders, one thread after the other, and uses a little of all that the monitor wraps.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t finished = PTHREAD_COND_INITIALIZER;
static int done;

static void *forward(void *unused) {
    pthread_mutex_lock(&first);
    pthread_mutex_lock(&second);
    void *volatile block = malloc(100);
    free(realloc(block, 5000));
    pthread_mutex_unlock(&second);
    done = 1;
    pthread_cond_signal(&finished);
    pthread_mutex_unlock(&first);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_mutex_lock(&first);
    pthread_create(&thread, NULL, forward, NULL);
    while (!done) pthread_cond_wait(&finished, &first);
    pthread_mutex_unlock(&first);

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
