// The reader is busy computing, so there is no cycle. "logger" waits for the writer's mutex, and had the read
// lock earlier.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["trainer", "logger"], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t model = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t progress = PTHREAD_MUTEX_INITIALIZER;
static volatile unsigned long weight = 3, best;
static volatile bool searching, cancelled;

static void solver(void *arg) {
    pthread_rwlock_rdlock(&model); // HOLD solver
    searching = true;
    for (unsigned long guess = 1; !cancelled; guess = guess * 6364136223846793005 + weight)
        if (guess > best) best = guess;
    pthread_rwlock_unlock(&model);
}

static void logger(void *arg) {
    pthread_rwlock_rdlock(&model);
    unsigned long seen = weight;
    pthread_rwlock_unlock(&model);
    meet();
    pthread_mutex_lock(&progress); // WAIT logger
    printf("%lu\n", seen);
    pthread_mutex_unlock(&progress);
}

static void trainer(void *arg) {
    pthread_mutex_lock(&progress); // HOLD trainer
    pthread_rwlock_wrlock(&model); // WAIT trainer
    weight += 2;
    pthread_rwlock_unlock(&model);
    pthread_mutex_unlock(&progress);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    launch("solver", solver, NULL);
    while (!searching) usleep(1000);
    start("logger", logger, NULL);
    start("trainer", trainer, NULL);
    return ready();
}
