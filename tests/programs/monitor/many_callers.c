// The inversion lies wholly inside enter() and leave(), as in SQLite's recursive mutex. It has many callers.
#include "../../../samples/predict/turns.h"

MUTEX(guard);
MUTEX(big);
static volatile int depth;

static NOINLINE void enter(void) {
    LOCK(guard);
    LOCK(big); // WAIT enter
    UNLOCK(guard);
    depth++;
}

static NOINLINE void leave(void) {
    LOCK(guard); // WAIT leave
    UNLOCK(big);
    UNLOCK(guard);
    depth--;
}

static void work(void *arg) {
    enter(); // CALLER
    leave(); // CALLER
    enter(); // CALLER
    leave(); // CALLER
    enter(); // CALLER
    leave(); // CALLER
    depth *= 3;
}

int main(void) {
    turn("one", work, NULL);
    turn("two", work, NULL);
}
