// Two mutexes in opposite orders, but one wait has a timeout and so will end. Healthy: "patient" is merely slow.
// EXPECT: {"verdict": "suspected", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t source = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t target = PTHREAD_MUTEX_INITIALIZER;

static void patient(void *arg) {
    pthread_mutex_lock(&source); // HOLD patient
    meet();
    if (healthy) sleep(3600);
    pthread_mutex_lock(&target); // WAIT patient
    pthread_mutex_unlock(&target);
    pthread_mutex_unlock(&source);
}

static void hasty(void *arg) {
    struct timespec deadline = in_an_hour();
    pthread_mutex_lock(&target); // HOLD hasty
    if (!pthread_mutex_timedlock(&source, &deadline)) pthread_mutex_unlock(&source); // WAIT hasty
    pthread_mutex_unlock(&target);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("patient", patient, NULL);
    start("hasty", hasty, NULL);
    return ready();
}
