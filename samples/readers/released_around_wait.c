// A request drops its read lock before it waits for the mutex, and takes it again afterwards, so the unlock
// ahead of it proves nothing. Not a cycle: the reader is "backup", in I/O.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["request", "compact"], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t store = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t allocator = PTHREAD_MUTEX_INITIALIZER;
static volatile long blocks;
static int tape[2];

NOINLINE static void grow(void) {
    pthread_rwlock_unlock(&store);
    meet();
    pthread_mutex_lock(&allocator); // WAIT request
    blocks++;
    pthread_mutex_unlock(&allocator);
    pthread_rwlock_rdlock(&store);
}

static void request(void *arg) {
    pthread_rwlock_rdlock(&store);
    while (blocks == 0) grow();
    pthread_rwlock_unlock(&store);
}

static void backup(void *arg) {
    static char block[1 << 16];
    pthread_rwlock_rdlock(&store); // HOLD backup
    while (write(tape[1], block, sizeof block) > 0) {}
    pthread_rwlock_unlock(&store);
}

static void compact(void *arg) {
    pthread_mutex_lock(&allocator); // HOLD compact
    pthread_rwlock_wrlock(&store); // WAIT compact
    blocks = 0;
    pthread_rwlock_unlock(&store);
    pthread_mutex_unlock(&allocator);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    if (pipe(tape)) return 1;
    start("request", request, NULL);
    start("backup", backup, NULL);
    start("compact", compact, NULL);
    return ready();
}
