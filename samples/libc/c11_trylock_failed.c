// mtx_trylock() fails with thrd_busy, which is 1 and not EBUSY. The lock was taken by the line after it.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["post", "audit"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <threads.h>

static mtx_t accounts, journal;
static volatile bool taken;

static void post(void *arg) {
    if (mtx_trylock(&accounts) == thrd_busy)
        mtx_lock(&accounts); // HOLD post
    taken = true;
    meet();
    mtx_lock(&journal); // WAIT post
    mtx_unlock(&journal);
    mtx_unlock(&accounts);
}

static void audit(void *arg) {
    mtx_lock(&journal); // HOLD audit
    mtx_lock(&accounts); // WAIT audit
    mtx_unlock(&accounts);
    mtx_unlock(&journal);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    mtx_init(&accounts, mtx_plain);
    mtx_init(&journal, mtx_plain);
    mtx_lock(&accounts);
    start("post", post, NULL);
    mtx_unlock(&accounts);
    while (!taken) usleep(1000);
    start("audit", audit, NULL);
    return ready();
}
