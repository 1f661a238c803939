// The main thread joins a worker while it holds a lock that the worker takes. This time the worker had finished.
// PREDICT: {"join": "wait"}
#include "turns.h"

MUTEX(state);

static void flush(void *arg) {
    LOCK(state); // WAIT join
    UNLOCK(state);
}

int main(void) {
    struct actor *flusher = turn("flush", flush, NULL);
    LOCK(state); // HOLD join
    pthread_join(flusher->thread, NULL); // WAIT join
    UNLOCK(state);
}
