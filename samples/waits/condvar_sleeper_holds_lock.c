// A thread sleeps on a condition variable and keeps a second mutex meanwhile. Healthy: it does not keep it.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["reloader"], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t config = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static volatile int items, batch_size = 1;

static void sleeper(void *arg) {
    pthread_mutex_lock(&config); // HOLD sleeper
    int wanted = batch_size;
    if (healthy) pthread_mutex_unlock(&config);
    pthread_mutex_lock(&queue);
    while (items < wanted) pthread_cond_wait(&filled, &queue); // WAIT sleeper
    pthread_mutex_unlock(&queue);
    if (!healthy) pthread_mutex_unlock(&config);
}

static void reloader(void *arg) {
    pthread_mutex_lock(&config); // WAIT reloader
    batch_size = 8;
    pthread_mutex_unlock(&config);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("sleeper", sleeper, NULL);
    start("reloader", reloader, NULL);
    return ready();
}
