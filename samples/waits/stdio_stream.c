// One thread locks stdout and then a mutex; another prints with that mutex held. Healthy: it prints afterwards.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["dumper", "updater"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t table = PTHREAD_MUTEX_INITIALIZER;
static volatile int rows;

static void dumper(void *arg) {
    flockfile(stdout); // HOLD dumper
    meet();
    pthread_mutex_lock(&table); // WAIT dumper
    printf("%d rows\n", rows);
    pthread_mutex_unlock(&table);
    funlockfile(stdout);
}

static void updater(void *arg) {
    pthread_mutex_lock(&table); // HOLD updater
    int row = rows++;
    if (healthy) pthread_mutex_unlock(&table);
    printf("added row %d\n", row); // WAIT updater
    if (!healthy) pthread_mutex_unlock(&table);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("dumper", dumper, NULL);
    start("updater", updater, NULL);
    return ready();
}
