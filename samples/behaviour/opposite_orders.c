// Two locks of the program's own making, in opposite orders. Build with -DLOCK=NAME, for a lock in locks.h.
// Healthy: "audit" is only slow.
// EXPECT: {"verdict": "suspected", "cycles": []}
#ifndef LOCK
#define LOCK flag
#endif
#include "locks.h"

static lock_t accounts, journal;
static atomic_int past_the_meeting;

static void post(void *arg) {
    take(&accounts); // HOLD post
    meet();
    past_the_meeting++;
    take(&journal); // WAIT post
    give(&journal);
    give(&accounts);
}

static void audit(void *arg) {
    take(&journal); // HOLD audit
    meet();
    past_the_meeting++;
    if (healthy) sleep(3600);
    if (!healthy) take(&accounts); // WAIT audit
    if (!healthy) give(&accounts);
    give(&journal);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    init(&accounts), init(&journal);
    start("ticker", tick, NULL);
    start("post", post, NULL);
    start("audit", audit, NULL);
    sem_post(&cue);
    while (past_the_meeting < 2) usleep(1000);
    return ready();
}
