// A thread takes a lock of the program's own making twice. Build with -DLOCK=NAME, for a lock in locks.h.
// Healthy: another thread holds it, and is slow.
// EXPECT: {"verdict": "suspected", "cycles": []}
#ifndef LOCK
#define LOCK flag
#endif
#include "locks.h"

static lock_t cache;
static atomic_int entries;

static NOINLINE void insert(void) {
    take(&cache); // WAIT loader
    entries++;
    give(&cache);
}

static void loader(void *arg) {
    while (healthy) insert();
    take(&cache); // HOLD loader
    insert();
    give(&cache);
}

static void slow(void *arg) {
    take(&cache);
    sleep(3600);
    give(&cache);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    init(&cache);
    start("ticker", tick, NULL);
    if (healthy) start("slow", slow, NULL);
    start("loader", loader, NULL);
    return ready();
}
