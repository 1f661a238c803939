// Wrappers that are costly to follow. One thread has let go through such a wrapper, and the read hold is another's.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["finished"], "orphaned": []}
#include "../../samples/stage.h"

#define TEN(statement) statement statement statement statement statement statement statement statement statement statement

static pthread_rwlock_t table, other;
static volatile long statistics, is_handed_over;

static __attribute__((noinline)) void leave(pthread_rwlock_t *lock) {
    TEN(TEN(statistics++; statistics++;))
    pthread_rwlock_unlock(lock);
}

static void finished(void *arg) {
    if (is_handed_over) leave(&other);
    pthread_rwlock_rdlock(&table);
    leave(&table);
    meet();
    pthread_rwlock_wrlock(&table); // WAIT finished
    idle();
}

static void reader(void *arg) {
    pthread_rwlock_rdlock(&table); // HOLD reader
    meet();
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("finished", finished, NULL);
    start("reader", reader, NULL);
    return ready();
}
