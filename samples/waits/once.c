// An initialiser under pthread_once() takes a mutex whose holder calls the same pthread_once().
// Healthy: that thread calls it before it takes the mutex.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["first", "second"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_once_t codecs_once = PTHREAD_ONCE_INIT;
static pthread_mutex_t registry = PTHREAD_MUTEX_INITIALIZER;
static volatile int codecs, streams;

static void load_codecs(void) {
    meet();
    pthread_mutex_lock(&registry); // WAIT first
    codecs = 3;
    pthread_mutex_unlock(&registry);
}

static void first(void *arg) {
    pthread_once(&codecs_once, load_codecs); // HOLD first
    idle();
}

static void second(void *arg) {
    if (healthy) pthread_once(&codecs_once, load_codecs);
    pthread_mutex_lock(&registry); // HOLD second
    pthread_once(&codecs_once, load_codecs); // WAIT second
    streams++;
    pthread_mutex_unlock(&registry);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("first", first, NULL);
    start("second", second, NULL);
    return ready();
}
