/* A process in an awkward state: `states slow|stuck|late|vfork|headless`. The last three have a deadlock: `late` only
 * after a line on standard input, `vfork` beside a read holder in uninterruptible sleep, `headless` with no main thread. */
#include "../../../samples/stage.h"

static pthread_mutex_t first, second;
static pthread_rwlock_t table;

static void hold(void *is_slow) {
    pthread_mutex_lock(&first);
    while (is_slow) usleep(5000);
    idle();
}

static void wait_for_it(void *arg) { pthread_mutex_lock(&first); }

static void invert(void *reversed) {
    pthread_mutex_lock(reversed ? &second : &first);
    meet();
    pthread_mutex_lock(reversed ? &first : &second);
}

static void spawn(void *arg) {
    pthread_rwlock_rdlock(&table);
    if (!vfork()) {
        syscall(SYS_read, 0, &arg, 1);
        _exit(0);
    }
    pthread_rwlock_unlock(&table);
}

static void writer(void *arg) { pthread_rwlock_wrlock(&table); }

int main(int argc, char **argv) {
    char line[16];
    stage(argc, argv);
    if (argv[1][0] == 's') {
        start("holder", hold, strcmp(argv[1], "slow") ? NULL : argv);
        start("waiter", wait_for_it, NULL);
        return ready();
    }
    start("left", invert, NULL);
    start("right", invert, argv);
    if (!strcmp(argv[1], "late")) {
        dprintf(1, "READY %d\n", getpid());
        read(0, line, sizeof line);
    }
    if (!strcmp(argv[1], "vfork")) {
        struct actor *spawner = launch("spawner", spawn, NULL);
        while (!spawner->tid || !pthread_rwlock_trywrlock(&table) && !pthread_rwlock_unlock(&table)) usleep(1000);
        start("writer", writer, NULL);
    }
    if (strcmp(argv[1], "headless")) return ready();
    announce();
    pthread_exit(NULL);
}
