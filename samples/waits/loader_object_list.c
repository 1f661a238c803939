// A profiler sleeps in a dl_iterate_phdr() callback, and so keeps the loader's list from an unwinder.
// Healthy: the callback returns.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["unwinder"], "orphaned": []}
#include "../stage.h"
#include <link.h>

static volatile int objects;

static int upload(struct dl_phdr_info *object, size_t size, void *arg) {
    if (!healthy) sleep(3600);
    return 0;
}

static int count(struct dl_phdr_info *object, size_t size, void *arg) { return objects++ < 0; }

static void profiler(void *arg) {
    dl_iterate_phdr(upload, NULL); // HOLD profiler
    idle();
}

static void unwinder(void *arg) {
    dl_iterate_phdr(count, NULL); // WAIT unwinder
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("profiler", profiler, NULL);
    start("unwinder", unwinder, NULL);
    return ready();
}
