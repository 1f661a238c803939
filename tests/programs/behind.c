// Two threads deadlock. "closer" joins one of them, "main" joins "closer", and "ticker" has nothing to do with it.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["left", "right"]}], "blocked": [], "orphaned": []}
#include "../../samples/stage.h"

static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static pthread_t left_thread;

static void left(void *arg) {
    pthread_mutex_lock(&first);
    meet();
    pthread_mutex_lock(&second); // WAIT left
    idle();
}

static void right(void *arg) {
    pthread_mutex_lock(&second);
    pthread_mutex_lock(&first); // WAIT right
    idle();
}

static void closer(void *arg) {
    pthread_join(left_thread, NULL); // WAIT closer
    idle();
}

static void ticker(void *arg) {
    for (;;) sleep(1);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    left_thread = start("left", left, NULL);
    start("right", right, NULL);
    start("ticker", ticker, NULL);
    pthread_t closer_thread = start("closer", closer, NULL);
    announce();
    pthread_join(closer_thread, NULL); // WAIT main
    return 0;
}
