// The heir of a robust mutex whose owner died is on a cycle before it has made the mutex consistent, so the
// owner field names nobody. Healthy: the other thread takes the two mutexes in the same order.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["heir", "backup"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t store;
static pthread_mutex_t journal = PTHREAD_MUTEX_INITIALIZER;

static void casualty(void *arg) { pthread_mutex_lock(&store); }

static void heir(void *arg) {
    if (pthread_mutex_lock(&store) == EOWNERDEAD) { // HOLD heir
        meet();
        pthread_mutex_lock(&journal); // WAIT heir
        pthread_mutex_consistent(&store);
        pthread_mutex_unlock(&journal);
    }
    pthread_mutex_unlock(&store);
}

static void backup(void *arg) {
    pthread_mutex_t *first = healthy ? &store : &journal, *second = healthy ? &journal : &store;
    pthread_mutex_lock(first); // HOLD backup
    pthread_mutex_lock(second); // WAIT backup
    pthread_mutex_unlock(second);
    pthread_mutex_unlock(first);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_mutexattr_t robust;
    pthread_mutexattr_init(&robust);
    pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&store, &robust);
    pthread_join(start("casualty", casualty, NULL), NULL);
    start("heir", heir, NULL);
    start("backup", backup, NULL);
    return ready();
}
