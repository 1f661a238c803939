// Uses x86-64's first condition variable, which is a pointer to the present one. Mixing the two hangs or crashes.
#include <pthread.h>
#include <stdio.h>

__asm__(".symver pthread_cond_wait, pthread_cond_wait@GLIBC_2.2.5\n"
        ".symver pthread_cond_timedwait, pthread_cond_timedwait@GLIBC_2.2.5\n"
        ".symver pthread_cond_signal, pthread_cond_signal@GLIBC_2.2.5");

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond;
static int signalled;

static void *wake(void *unused) {
    pthread_mutex_lock(&mutex);
    signalled = 1;
    pthread_cond_signal(&cond);
    pthread_mutex_unlock(&mutex);
    return NULL;
}

int main(void) {
    pthread_t thread;
    pthread_mutex_lock(&mutex);
    printf("%d\n", pthread_cond_timedwait(&cond, &mutex, &(struct timespec){0, 0}));
    pthread_create(&thread, NULL, wake, NULL);
    while (!signalled) pthread_cond_wait(&cond, &mutex);
    pthread_join(thread, NULL);
}
