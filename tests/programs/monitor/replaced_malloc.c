// Its malloc takes a mutex, and aborts if it is entered from within that. Threads free memory as they exit.
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t heap_lock = PTHREAD_MUTEX_INITIALIZER;
static _Alignas(16) char heap[1 << 24];
static size_t used, calls;
static __thread volatile int inside;

void *malloc(size_t size) {
    if (inside++) abort();
    pthread_mutex_lock(&heap_lock);
    char *block = heap + used;
    used += (size + 15) & ~15ul;
    calls++;
    pthread_mutex_unlock(&heap_lock);
    inside--;
    return block;
}

void free(void *block) {
    pthread_mutex_lock(&heap_lock);
    pthread_mutex_unlock(&heap_lock);
}

void *calloc(size_t count, size_t size) { return malloc(count * size); }
void *realloc(void *old, size_t size) { return old ? memmove(malloc(size), old, size) : malloc(size); }

static void *allocate(void *unused) { return strdup(strerror(-1)); }

int main(void) {
    for (int i = 0; i < 200; i++) {
        pthread_t thread;
        pthread_create(&thread, NULL, allocate, NULL);
        pthread_join(thread, NULL);
    }
    int status;
    if (!fork()) _exit(!allocate(NULL));
    wait(&status);
    printf("%zu allocations, status %d\n", calls, status);
}
