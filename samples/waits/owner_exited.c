// A thread returns on an error path with a mutex held. Healthy: there is no error.
// EXPECT: {"verdict": "orphaned", "cycles": [], "blocked": [], "orphaned": ["saver"]}
#include "../stage.h"

static pthread_mutex_t settings = PTHREAD_MUTEX_INITIALIZER;
static volatile int loaded;

static void loader(void *path) {
    pthread_mutex_lock(&settings);
    if (access(path, R_OK)) return;
    loaded++;
    pthread_mutex_unlock(&settings);
}

static void saver(void *arg) {
    pthread_mutex_lock(&settings); // WAIT saver
    loaded--;
    pthread_mutex_unlock(&settings);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_join(start("loader", loader, healthy ? "/dev/null" : "no-such-file"), NULL);
    start("saver", saver, NULL);
    return ready();
}
