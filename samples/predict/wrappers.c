// Every lock is taken on one line, in a wrapper. There are two bugs all the same, and one of them is reached two ways.
// PREDICT: {"mail": "mutex", "files": "mutex"}
#include "turns.h"

MUTEX(inbox); MUTEX(outbox);
MUTEX(folder); MUTEX(file);

static NOINLINE void take(pthread_mutex_t *mutex) {
    if (pthread_mutex_lock(mutex)) abort();
}

static NOINLINE void forward_mail(void) {
    take(&inbox); // HOLD mail
    take(&outbox); // WAIT mail
    UNLOCK(outbox);
    UNLOCK(inbox);
}

static void first(void *arg) {
    forward_mail();
    forward_mail();
    take(&folder); // HOLD files
    take(&file); // WAIT files
    UNLOCK(file);
    UNLOCK(folder);
}

static void second(void *arg) {
    take(&outbox); // HOLD mail
    take(&inbox); // WAIT mail
    UNLOCK(inbox);
    UNLOCK(outbox);
    take(&file); // HOLD files
    take(&folder); // WAIT files
    UNLOCK(folder);
    UNLOCK(file);
}

int main(void) {
    turn("first", first, NULL);
    turn("second", second, NULL);
}
