// A thread is cancelled in its sleep with a mutex held. Healthy: a cleanup handler unlocks it.
// EXPECT: {"verdict": "orphaned", "cycles": [], "blocked": [], "orphaned": ["closer"]}
#include "../stage.h"

static pthread_mutex_t device = PTHREAD_MUTEX_INITIALIZER;
static volatile bool is_open = true;

static void clean_up(void *arg) {
    if (healthy) pthread_mutex_unlock(&device);
}

static void poller(void *arg) {
    pthread_mutex_lock(&device);
    pthread_cleanup_push(clean_up, NULL);
    sleep(3600);
    pthread_cleanup_pop(0);
    pthread_mutex_unlock(&device);
}

static void closer(void *arg) {
    pthread_mutex_lock(&device); // WAIT closer
    is_open = false;
    pthread_mutex_unlock(&device);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_t victim = start("poller", poller, NULL);
    start("closer", closer, NULL);
    pthread_cancel(victim);
    return ready();
}
