// Every thread takes its first lock at once: all are held in the library's mmap, and then let out one by one.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#define THREADS 8

static pthread_barrier_t in_mmap, locked;
static sem_t turn;

long syscall(long number, ...) {
    long (*real)(long, ...) = dlsym(RTLD_NEXT, "syscall"), word[6];
    va_list arguments;
    va_start(arguments, number);
    for (int index = 0; index < 6; index++)
        word[index] = va_arg(arguments, long);
    va_end(arguments);
    if (number == SYS_mmap) {
        pthread_barrier_wait(&in_mmap);
        sem_wait(&turn);
    }
    return real(number, word[0], word[1], word[2], word[3], word[4], word[5]);
}

static void *hold(void *unused) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&own);
    sem_post(&turn);
    pthread_barrier_wait(&locked);
    pause();
    return unused;
}

int main(void) {
    pthread_barrier_init(&in_mmap, NULL, THREADS);
    pthread_barrier_init(&locked, NULL, THREADS + 1);
    sem_init(&turn, 0, 1);
    for (int count = 0; count < THREADS; count++)
        pthread_create(&(pthread_t){0}, NULL, hold, NULL);
    pthread_barrier_wait(&locked);
    dprintf(1, "READY %d\n", getpid());
    pause();
}
