// Two readers and a mutex would be harmless, but the rwlock prefers writers and one is queued between them.
// Healthy: the rwlock prefers readers.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["first", "writer", "second"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t tree = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
static pthread_mutex_t cursor = PTHREAD_MUTEX_INITIALIZER;

static void first(void *arg) {
    pthread_rwlock_rdlock(&tree); // HOLD first
    meet();
    pthread_mutex_lock(&cursor); // WAIT first
    pthread_mutex_unlock(&cursor);
    pthread_rwlock_unlock(&tree);
}

static void writer(void *arg) {
    pthread_rwlock_wrlock(&tree); // WAIT writer
    pthread_rwlock_unlock(&tree);
}

static void second(void *arg) {
    pthread_mutex_lock(&cursor); // HOLD second
    pthread_rwlock_rdlock(&tree); // WAIT second
    sleep(3600);
    pthread_rwlock_unlock(&tree);
    pthread_mutex_unlock(&cursor);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    if (healthy) pthread_rwlock_init(&tree, NULL);
    start("first", first, NULL);
    start("writer", writer, NULL);
    start("second", second, NULL);
    return ready();
}
