// A thread returned early with the read lock and has exited. Not a cycle: "visitor" waits for the writer's mutex
// and will take the read lock only afterwards. Nothing in the process proves the leak, so `suspected` is fair.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["editor", "visitor"], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t pages = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t sessions = PTHREAD_MUTEX_INITIALIZER;
static volatile int page_count = 2, views;

NOINLINE static int view(int page) {
    pthread_rwlock_rdlock(&pages);
    if (page >= page_count) return -1;
    views++;
    pthread_rwlock_unlock(&pages);
    return 0;
}

static void crawler(void *arg) { view(404); }

static void visitor(void *arg) {
    pthread_mutex_lock(&sessions); // WAIT visitor
    view(1);
    pthread_mutex_unlock(&sessions);
}

static void editor(void *arg) {
    pthread_mutex_lock(&sessions); // HOLD editor
    pthread_rwlock_wrlock(&pages); // WAIT editor
    page_count++;
    pthread_rwlock_unlock(&pages);
    pthread_mutex_unlock(&sessions);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_join(start("crawler", crawler, NULL), NULL);
    start("editor", editor, NULL);
    start("visitor", visitor, NULL);
    return ready();
}
