// One thread takes a mutex that it already holds.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex-self", "threads": ["counter"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile int total;

static void add(int amount) {
    pthread_mutex_lock(&lock); // WAIT counter
    total += amount;
    pthread_mutex_unlock(&lock);
}

static void counter(void *arg) {
    pthread_mutex_lock(&lock); // HOLD counter
    if (total == 0) add(1);
    pthread_mutex_unlock(&lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("counter", counter, NULL);
    return ready();
}
