// One of three threads reaches a barrier with the mutex held that another needs on its way there.
// Healthy: it lets go first, and the late thread is merely slow.
// EXPECT: {"verdict": "suspected", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t totals = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t step_done;
static volatile int sum;

static void early(void *arg) {
    pthread_barrier_wait(&step_done); // WAIT early
    idle();
}

static void holder(void *arg) {
    pthread_mutex_lock(&totals); // HOLD holder
    sum += 1;
    if (healthy) pthread_mutex_unlock(&totals);
    pthread_barrier_wait(&step_done); // WAIT holder
    if (!healthy) pthread_mutex_unlock(&totals);
}

static void late(void *arg) {
    pthread_mutex_lock(&totals); // WAIT late
    sum += 2;
    pthread_mutex_unlock(&totals);
    if (healthy) sleep(3600);
    pthread_barrier_wait(&step_done);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_barrier_init(&step_done, NULL, 3);
    start("early", early, NULL);
    start("holder", holder, NULL);
    start("late", late, NULL);
    return ready();
}
