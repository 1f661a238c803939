// Scoped locks in C, by the cleanup attribute, inside a switch. "stat" is in the same function, in a case that
// takes no read lock.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["list", "rename"]}], "blocked": ["stat"], "orphaned": []}
#include "../stage.h"

enum command { STAT, LIST, SYNC, PING, QUIT };
static pthread_rwlock_t directory = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t inodes = PTHREAD_MUTEX_INITIALIZER;
static volatile int accesses;

static void release(pthread_rwlock_t **lock) { pthread_rwlock_unlock(*lock); }
#define READING(lock) __attribute__((cleanup(release))) pthread_rwlock_t *guard = (pthread_rwlock_rdlock(lock), lock)

NOINLINE static int touch(int weight) {
    meet();
    pthread_mutex_lock(&inodes); // WAIT list stat
    int count = accesses += weight;
    pthread_mutex_unlock(&inodes);
    return count;
}

NOINLINE static int dispatch(enum command command) {
    switch (command) {
    case STAT: return touch(1) + 1;
    case LIST: {
        READING(&directory); // HOLD list
        return touch(2) > 100 ? -1 : 0;
    }
    case SYNC: return fsync(0) * 2;
    case PING: return puts("pong") + 3;
    case QUIT: exit(0);
    }
    return -1;
}

static void serve(void *command) { printf("%d\n", dispatch((long)command)); }

static void rename_entry(void *arg) {
    pthread_mutex_lock(&inodes); // HOLD rename
    pthread_rwlock_wrlock(&directory); // WAIT rename
    pthread_rwlock_unlock(&directory);
    pthread_mutex_unlock(&inodes);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("stat", serve, (void *)STAT);
    start("list", serve, (void *)LIST);
    start("rename", rename_entry, NULL);
    return ready();
}
