// A ring with one mutex of every kind, each held by the thread that is named after it.
// Healthy: the last thread is merely slow, so the ring is a chain.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["normal", "recursive", "errorcheck", "adaptive", "robust", "inherit", "shared"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

enum { NORMAL, RECURSIVE, ERRORCHECK, ADAPTIVE, ROBUST, INHERIT, SHARED, KINDS };
static const char *names[KINDS] = {"normal", "recursive", "errorcheck", "adaptive", "robust", "inherit", "shared"};
static pthread_mutex_t ring[KINDS];

static void take_two(void *arg) {
    long own = (long)arg, next = (own + 1) % KINDS;
    pthread_mutex_lock(&ring[own]); // HOLD normal recursive errorcheck adaptive robust inherit shared
    meet();
    if (healthy && own == SHARED) sleep(3600);
    pthread_mutex_lock(&ring[next]); // WAIT normal recursive errorcheck adaptive robust inherit shared
    pthread_mutex_unlock(&ring[next]);
    pthread_mutex_unlock(&ring[own]);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    for (long kind = 0; kind < KINDS; kind++) {
        pthread_mutexattr_t attr;
        pthread_mutexattr_init(&attr);
        if (kind == NORMAL) pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_NORMAL);
        if (kind == RECURSIVE) pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_RECURSIVE);
        if (kind == ERRORCHECK) pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_ERRORCHECK);
        if (kind == ADAPTIVE) pthread_mutexattr_settype(&attr, PTHREAD_MUTEX_ADAPTIVE_NP);
        if (kind == ROBUST) pthread_mutexattr_setrobust(&attr, PTHREAD_MUTEX_ROBUST);
        if (kind == INHERIT) pthread_mutexattr_setprotocol(&attr, PTHREAD_PRIO_INHERIT);
        if (kind == SHARED) pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED);
        pthread_mutex_init(&ring[kind], &attr);
        start(names[kind], take_two, (void *)kind);
    }
    return ready();
}
