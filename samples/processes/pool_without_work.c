// A worker waits for a job and a collector for its result, while the thread that hands out jobs sleeps for good. The
// ring of pipes is not to blame. Healthy: that thread is merely slow.
// EXPECT: {"verdict": "suspected", "cycles": [], "pattern": "lost-wakeup"}
#include "family.h"

static int jobs[2], results[2];
static sem_t requests;

static void collector(void *unused) {
    while (read(results[0], plenty, 1) == 1) {}
}

int main(int argc, char **argv) {
    stage_family(argc, argv);
    must(!pipe(jobs) && !pipe(results) && !sem_init(&requests, 0, 0));
    int child = spawn("child");
    close(child ? results[1] : jobs[1]);
    if (!child) {
        for (child_is_set(); read(jobs[0], plenty, 1) == 1;) must(write(results[1], "", 1) == 1);
        return 0;
    }
    start("collector", collector, NULL);
    both_ready(child);
    if (healthy) linger();
    while (!sem_wait(&requests)) must(write(jobs[1], "", 1) == 1);
    return 0;
}
