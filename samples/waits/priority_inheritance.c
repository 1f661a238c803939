// Two priority-inheriting mutexes in opposite orders. The kernel refuses the lock that closes the cycle, and
// glibc puts that thread to sleep on a word of its own stack. Healthy: "control" is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["control", "sensor"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t motor, samples;

static void control(void *arg) {
    pthread_mutex_lock(&motor); // HOLD control
    meet();
    if (healthy) sleep(3600);
    pthread_mutex_lock(&samples); // WAIT control
    pthread_mutex_unlock(&samples);
    pthread_mutex_unlock(&motor);
}

static void sensor(void *arg) {
    pthread_mutex_lock(&samples); // HOLD sensor
    pthread_mutex_lock(&motor); // WAIT sensor
    pthread_mutex_unlock(&motor);
    pthread_mutex_unlock(&samples);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_mutexattr_t inherit;
    pthread_mutexattr_init(&inherit);
    pthread_mutexattr_setprotocol(&inherit, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&motor, &inherit);
    pthread_mutex_init(&samples, &inherit);
    start("control", control, NULL);
    start("sensor", sensor, NULL);
    return ready();
}
