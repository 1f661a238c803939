/* A hang whose threads get a steady stream of signals: `storm mutex|readers|orphan|leak [HANDLER_MICROSECONDS]`.
 * Real-time signals queue, so each can be counted. A line on standard input pauses the stream and is answered with
 * how many were sent and how many have not arrived. */
#include "../../../samples/stage.h"
#include <poll.h>
#include <signal.h>

static pthread_mutex_t mutex, other;
static pthread_rwlock_t table;
static long received, busy_microseconds;

static long microseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void count(int signal) {
    for (long end = microseconds() + busy_microseconds; microseconds() < end;) {}
    __atomic_add_fetch(&received, 1, __ATOMIC_SEQ_CST);
}

static void invert(void *reversed) {
    pthread_mutex_lock(reversed ? &other : &mutex);
    meet();
    pthread_mutex_lock(reversed ? &mutex : &other);
}

static void reader(void *arg) {
    pthread_rwlock_rdlock(&table);
    meet();
    pthread_mutex_lock(&mutex);
    pthread_mutex_unlock(&mutex);
    pthread_rwlock_unlock(&table);
}

static void writer(void *arg) {
    pthread_mutex_lock(&mutex);
    meet();
    pthread_rwlock_wrlock(&table);
    pthread_rwlock_unlock(&table);
    pthread_mutex_unlock(&mutex);
}

static void take_mutex(void *arg) { pthread_mutex_lock(&mutex); }
static void take_table(void *arg) { pthread_rwlock_rdlock(&table); }

int main(int argc, char **argv) {
    long sent = 0;
    char line[16];
    stage(argc, argv);
    busy_microseconds = argc > 2 ? atoi(argv[2]) : 0;
    signal(SIGRTMIN, count);
    if (!strcmp(argv[1], "mutex")) start("left", invert, NULL), start("right", invert, &other);
    if (!strcmp(argv[1], "readers")) for (int i = 0; i < 12; i++) start("reader", reader, NULL);
    if (!strcmp(argv[1], "orphan")) pthread_join(start("gone", take_mutex, NULL), NULL);
    if (!strcmp(argv[1], "leak")) pthread_join(start("gone", take_table, NULL), NULL);
    if (strcmp(argv[1], "mutex")) start("writer", writer, NULL);
    announce();
    for (struct pollfd input = {0, POLLIN};;) {
        bool has_room = sent - __atomic_load_n(&received, __ATOMIC_SEQ_CST) <= (busy_microseconds ? 0 : 100);
        for (int i = 0; i < cast_size && has_room; i++)
            if (!cast[i].done) sent += !syscall(SYS_tgkill, getpid(), cast[i].tid, SIGRTMIN);
        if (poll(&input, 1, 1 + busy_microseconds / 250) < 1) continue;
        if (read(0, line, sizeof line) < 1) idle();
        for (int ms = 0; ms < 10000 && sent != __atomic_load_n(&received, __ATOMIC_SEQ_CST); ms++) usleep(1000);
        dprintf(1, "%ld %ld\n", sent, sent - received);
    }
}
