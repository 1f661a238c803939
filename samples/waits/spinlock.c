// A thread spins for a spinlock with a mutex held, and the spinlock's holder sleeps on that mutex.
// Healthy: the spinner has let go of the mutex, and takes the spinlock over and over.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["spinner", "sleeper"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t table = PTHREAD_MUTEX_INITIALIZER;
static pthread_spinlock_t counters;
static volatile long hits;

static void spinner(void *arg) {
    pthread_mutex_lock(&table); // HOLD spinner
    meet();
    if (healthy) pthread_mutex_unlock(&table);
    do {
        pthread_spin_lock(&counters); // WAIT spinner
        hits++;
        pthread_spin_unlock(&counters);
    } while (healthy);
    pthread_mutex_unlock(&table);
}

static void sleeper(void *arg) {
    pthread_spin_lock(&counters); // HOLD sleeper
    pthread_mutex_lock(&table); // WAIT sleeper
    hits = 0;
    pthread_mutex_unlock(&table);
    pthread_spin_unlock(&counters);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_spin_init(&counters, PTHREAD_PROCESS_PRIVATE);
    start("spinner", spinner, NULL);
    start("sleeper", sleeper, NULL);
    return ready();
}
