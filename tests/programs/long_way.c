// "relock" takes a mutex far out and again far in. Each other thread waits in a function that GCC splits at -O2.
#include "../../samples/stage.h"

struct cache { int is_warm; long rows[8]; };
static struct cache cache;
static pthread_mutex_t table = PTHREAD_MUTEX_INITIALIZER;
static volatile long sink;

#define PRINT_ROWS() for (int i = 0; i < 8; i++) printf("%ld\n", cache->rows[i]), sink += cache->rows[i] * i, fflush(stdout)
#define SLOW_PART() pthread_mutex_lock(&table); PRINT_ROWS(); pthread_mutex_unlock(&table); PRINT_ROWS(); sink++

static void split(struct cache *cache) {
    if (cache->is_warm) return;
    SLOW_PART();
}

void rejoined(struct cache *cache) {
    if (cache->is_warm) return;
    SLOW_PART();
    sink--;
}

NOINLINE void descend(int depth) {
    if (depth) descend(depth - 1);
    else pthread_mutex_lock(&table);
    sink++;
}

NOINLINE void update(void) {
    pthread_mutex_lock(&table);
    descend(20);
    pthread_mutex_unlock(&table);
    sink++;
}

static void (*volatile indirect)(struct cache *) = rejoined;
static void run_relock(void *arg) { update(), sink++; }
static void run_split(void *arg) { split(arg), split(arg + 64), split(arg + 128); }
static void run_rejoined(void *arg) { indirect(arg), sink++; }

int main(int argc, char **argv) {
    stage(argc, argv);
    start("relock", run_relock, NULL);
    start("split", run_split, &cache);
    start("rejoined", run_rejoined, &cache);
    return ready();
}
