// The read lock was taken 300 frames away from the wait, on a shard that a division chose.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["walker", "editor"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t shards[7];
static pthread_mutex_t statistics;
static volatile long visited;

static __attribute__((noinline)) void walk(int depth) {
    if (depth) {
        walk(depth - 1);
    } else {
        meet();
        pthread_mutex_lock(&statistics); // WAIT walker
        pthread_mutex_unlock(&statistics);
    }
    visited++;
}

static void walker(void *key) {
    for (;;) {
        pthread_rwlock_rdlock(&shards[(long)key % 7]); // HOLD walker
        walk(300);
        pthread_rwlock_unlock(&shards[(long)key % 7]);
    }
}

static void editor(void *arg) {
    pthread_mutex_lock(&statistics); // HOLD editor
    meet();
    pthread_rwlock_wrlock(&shards[3]); // WAIT editor
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("walker", walker, (void *)24);
    start("editor", editor, NULL);
    return ready();
}
