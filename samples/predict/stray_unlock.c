// One unlock too many, and one that an error-checking mutex refuses. Neither hides the inversion.
// PREDICT: {"inversion": "mutex"}
#include "turns.h"

MUTEX(accounts);
static pthread_mutex_t journal = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;

static void meddle(void *arg) {
    UNLOCK(journal);
}

static void post(void *arg) {
    LOCK(accounts); // HOLD inversion
    LOCK(journal); // WAIT inversion
    turn("meddle", meddle, NULL);
    UNLOCK(journal);
    UNLOCK(accounts);
    UNLOCK(accounts);
}

static void audit(void *arg) {
    LOCK(journal); // HOLD inversion
    LOCK(accounts); // WAIT inversion
    UNLOCK(accounts);
    UNLOCK(journal);
}

int main(void) {
    turn("post", post, NULL);
    turn("audit", audit, NULL);
}
