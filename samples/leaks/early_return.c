// subscribe() returns early with the registry locked. It is called through a pointer, as from any event loop.
// "loop" then goes idle, and "client" waits. With the argument "again", "loop" calls it again instead.
// Healthy: "loop" opens a transaction, which keeps the lock on purpose, and waits for input inside it.
// EXPECT: {"verdict": "suspected", "cycles": []}
#include "../stage.h"

static pthread_mutex_t registry = PTHREAD_MUTEX_INITIALIZER;
static volatile int entries = 2;
static int input[2];
static bool again;

static NOINLINE int subscribe(void) {
    pthread_mutex_lock(&registry); // TAKEN
    if (entries >= 2) return -1; // LEAVES
    entries++;
    pthread_mutex_unlock(&registry);
    return 0;
}

static NOINLINE int begin_transaction(void) {
    pthread_mutex_lock(&registry);
    if (entries < 0) {
        pthread_mutex_unlock(&registry);
        return -1;
    }
    return 0;
}

static NOINLINE int count(void) {
    pthread_mutex_lock(&registry); // WAIT client
    int found = entries;
    pthread_mutex_unlock(&registry);
    return found;
}

static NOINLINE void dispatch(int (*job)(void)) {
    int queue[2];
    if (pipe(queue) || write(queue[1], &job, sizeof job) < 0 || read(queue[0], &job, sizeof job) < 0) abort();
    int (*volatile next)(void) = job;
    next();
    next = NULL;
}

static void loop(void *arg) {
    char byte;
    if (healthy && begin_transaction() == 0) {
        while (read(input[0], &byte, 1) == 1 && byte != ';') entries++;
        pthread_mutex_unlock(&registry);
    }
    do dispatch(subscribe);
    while (again);
    idle();
}

static void client(void *arg) {
    entries = count();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    again = !strcmp(argv[argc - 1], "again");
    if (pipe(input)) abort();
    start("loop", loop, NULL);
    start("client", client, NULL);
    announce();
    for (;;) sleep(1);
}
