// A read lock is taken in one thread and released in another. The first then waits to write, which is no upgrade.
#include "../../samples/stage.h"

static pthread_rwlock_t table;

static void front(void *arg) {
    pthread_rwlock_rdlock(&table);
    meet();
    pthread_rwlock_wrlock(&table);
    idle();
}

static void back(void *arg) {
    meet();
    sleep(3600);
    pthread_rwlock_unlock(&table);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("front", front, NULL);
    start("back", back, NULL);
    return ready();
}
