// One thread asks to write a rwlock that it is still reading.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "rwlock-self", "threads": ["updater"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static volatile int version;

static void set_version(int next) {
    pthread_rwlock_wrlock(&lock); // WAIT updater
    version = next;
    pthread_rwlock_unlock(&lock);
}

static void updater(void *arg) {
    pthread_rwlock_rdlock(&lock); // HOLD updater
    if (version == 0) set_version(1);
    pthread_rwlock_unlock(&lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("updater", updater, NULL);
    return ready();
}
