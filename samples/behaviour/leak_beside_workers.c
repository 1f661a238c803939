// "loader" leaks a mutex and locks it again. The other threads can move, and use that mutex properly if at all.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex-self", "threads": ["loader"]}]}
#include "../stage.h"

static pthread_mutex_t cache;
static pthread_cond_t refreshed;
static volatile int entries, shared;
static void (*volatile job)(void);

static NOINLINE int insert(int key) {
    pthread_mutex_lock(&cache); // WAIT loader
    if (key < 0) return -1;
    entries++;
    return pthread_mutex_unlock(&cache);
}

static void loader(void *arg) {
    for (int key = -1; key < 9; key++) insert(key);
}

static void ticker(void *arg) {
    for (;;) sleep(1);
}

static void sweeper(void *arg) {
    for (;;) {
        sleep(3600);
        if (shared) pthread_mutex_lock(&cache);
        entries = 0;
        if (shared) pthread_mutex_unlock(&cache);
    }
}

static void listener(void *arg) {
    pthread_mutex_lock(&cache);
    pthread_cond_wait(&refreshed, &cache);
    pthread_mutex_unlock(&cache);
}

/* What it will run cannot be known. */
static void worker(void *arg) {
    for (;;) sleep(3600), job();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("ticker", ticker, NULL);
    start("sweeper", sweeper, NULL);
    start("listener", listener, NULL);
    start("worker", worker, NULL);
    start("loader", loader, NULL);
    return ready();
}
