// A service takes a read lock for life and loops for ever, so no unlock lies ahead of it.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["service", "upgrade"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t modules = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t events = PTHREAD_MUTEX_INITIALIZER;
static volatile long handled;

static void service(void *arg) {
    pthread_rwlock_rdlock(&modules); // HOLD service
    for (;;) {
        meet();
        pthread_mutex_lock(&events); // WAIT service
        handled++;
        pthread_mutex_unlock(&events);
    }
}

static void upgrade(void *arg) {
    pthread_mutex_lock(&events); // HOLD upgrade
    pthread_rwlock_wrlock(&modules); // WAIT upgrade
    handled = 0;
    pthread_rwlock_unlock(&modules);
    pthread_mutex_unlock(&events);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("service", service, NULL);
    start("upgrade", upgrade, NULL);
    return ready();
}
