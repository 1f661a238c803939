// "import" takes three locks at three depths, one through a wrapper that has returned, and then waits for a fourth.
// Meanwhile "tick" takes and drops a lock of its own, and main holds the fourth.
#include "../../samples/stage.h"

struct table { long rows; pthread_mutex_t mu; };
static pthread_mutex_t catalog = PTHREAD_MUTEX_INITIALIZER, disk = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t clock_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t schema = PTHREAD_RWLOCK_INITIALIZER;
static volatile long sink;

NOINLINE void take(pthread_mutex_t *lock) {
    if (pthread_mutex_lock(lock)) abort();
}

static inline __attribute__((always_inline)) void write_page(void) {
    take(&disk);
    pthread_mutex_unlock(&disk);
}

NOINLINE void insert(void *given) {
    struct table *volatile table = given; // in memory at every level of optimisation
    volatile int attempt = 7;
    take(&table->mu);
    write_page();
    sink = attempt;
    pthread_mutex_unlock(&table->mu);
}

NOINLINE void load(struct table *table) {
    pthread_rwlock_rdlock(&schema);
    insert(table);
    pthread_rwlock_unlock(&schema);
}

NOINLINE void import(void *table) {
    pthread_mutex_lock(&catalog);
    load(table);
    pthread_mutex_unlock(&catalog);
    sink++;
}

NOINLINE void tick(int count) { sink = count; }

static void ticker(void *arg) {
    for (int count = 0;; count++) {
        if (count % 4 == 2) pthread_mutex_lock(&clock_lock);
        tick(count);
        if (count % 4 == 2) pthread_mutex_unlock(&clock_lock);
        usleep(arg ? 3600000000u : 50000);  // with an argument, GDB never finds it between two naps
    }
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_mutex_lock(&disk);
    start("import", import, calloc(1, sizeof(struct table)));
    start("tick", ticker, argv[1]);
    return ready();
}
