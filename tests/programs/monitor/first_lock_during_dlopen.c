// A library's constructor, which runs under the loader's lock, waits for another thread to take its first locks.
// With -DPLUGIN this file is that library.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>

#ifdef PLUGIN
static void *first_locks(void *unused) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
    static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
    pthread_mutex_lock(&mutex);
    pthread_cond_timedwait(&cond, &mutex, &(struct timespec){0, 0});
    pthread_mutex_unlock(&mutex);
    pthread_rwlock_rdlock(&rwlock);
    pthread_rwlock_unlock(&rwlock);
    return NULL;
}

__attribute__((constructor)) static void on_load(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, first_locks, NULL);
    pthread_join(thread, NULL);
    puts("loaded");
}
#else
static void load(int argc, char **argv, char **environment) {
    if (dlerror() || dlclose(dlopen(argv[1], RTLD_NOW))) puts("failed");
}

// Before any library's constructor, unless that library asks to be first.
__attribute__((section(".preinit_array"), used)) static void (*early)(int, char **, char **) = load;

int main(int argc, char **argv) { load(argc, argv, NULL); }
#endif
