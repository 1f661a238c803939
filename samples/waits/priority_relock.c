// A thread takes a priority-inheriting mutex twice. No futex wait names the mutex at all. Healthy: it is recursive.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex-self", "threads": ["control"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct axis { long position; pthread_mutex_t lock; };

NOINLINE static void move_by(struct axis *axis, long steps) {
    pthread_mutex_lock(&axis->lock); // WAIT control
    axis->position += steps;
    pthread_mutex_unlock(&axis->lock);
}

static void control(void *arg) {
    struct axis *axis = arg;
    pthread_mutex_lock(&axis->lock); // HOLD control
    move_by(axis, -axis->position);
    sleep(3600);
    pthread_mutex_unlock(&axis->lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    struct axis *axis = calloc(1, sizeof *axis);
    pthread_mutexattr_t inherit;
    pthread_mutexattr_init(&inherit);
    pthread_mutexattr_setprotocol(&inherit, PTHREAD_PRIO_INHERIT);
    if (healthy) pthread_mutexattr_settype(&inherit, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(&axis->lock, &inherit);
    start("control", control, axis);
    return ready();
}
