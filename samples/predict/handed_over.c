// A mutex is used as a signal: one thread takes it, and another releases it. After that the first thread does not
// hold it, so its next lock is not nested in it. Then two threads recurse on a recursive mutex, which never waits.
// PREDICT: {}
#include "turns.h"

MUTEX(baton);
MUTEX(journal);
static pthread_mutex_t monitor = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

static void release(void *arg) {
    UNLOCK(baton);
}

static void audit(void *arg) {
    LOCK(journal);
    LOCK(baton);
    UNLOCK(baton);
    UNLOCK(journal);
}

static void owner(void *arg) {
    LOCK(baton);
    turn("release", release, NULL);
    LOCK(journal);
    UNLOCK(journal);
}

static void reenter(void *arg) {
    LOCK(monitor);
    LOCK(journal);
    LOCK(monitor);
    UNLOCK(monitor);
    UNLOCK(journal);
    UNLOCK(monitor);
}

int main(void) {
    turn("owner", owner, NULL);
    turn("audit", audit, NULL);
    turn("reenter", reenter, NULL);
    turn("reenter", reenter, NULL);
}
