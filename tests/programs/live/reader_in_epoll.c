// Healthy: a reader sleeps in epoll_wait() while a writer waits. Only a register says which of the workers it is.
// A worker whose call is interrupted leaves a file called "interrupted".
#include "../../../samples/stage.h"
#include <sys/epoll.h>

static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static int events;

static __attribute__((noipa)) void serve(void *wanted) {
    register long reads __asm__("r15") = (long)wanted; // as under register pressure
    struct epoll_event event;
    if (reads) pthread_rwlock_rdlock(&table);
    __asm__ volatile("" : "+r"(reads));
    while (epoll_wait(events, &event, 1, -1) < 0) close(creat("interrupted", 0600));
    __asm__ volatile("" : "+r"(reads));
    if (reads) pthread_rwlock_unlock(&table);
}

static void writer(void *arg) {
    pthread_rwlock_wrlock(&table);
    pthread_rwlock_unlock(&table);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    events = epoll_create1(0);
    start("first", serve, NULL);
    start("reader", serve, &table);
    start("third", serve, NULL);
    start("writer", writer, NULL);
    return ready();
}
