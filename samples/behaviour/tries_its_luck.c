// "flusher" holds one mutex and tries another now and then, but has no need of it. That is no wait, and so no cycle.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["writer"]}
#include "../stage.h"

static pthread_mutex_t buffer, file;
static volatile int flushes;

static void flusher(void *arg) {
    pthread_mutex_lock(&file); // HOLD flusher
    meet();
    for (;; usleep(20000))
        if (!pthread_mutex_trylock(&buffer)) flushes++, pthread_mutex_unlock(&buffer);
}

static void writer(void *arg) {
    pthread_mutex_lock(&buffer);
    pthread_mutex_lock(&file); // WAIT writer
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("flusher", flusher, NULL);
    start("writer", writer, NULL);
    return ready();
}
