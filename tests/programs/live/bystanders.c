/* Threads in system calls that a stop would break into, beside a read lock whose holder is gone, so that every
 * thread is searched for it. Each bystander ends when its call returns. */
#include "../../../samples/stage.h"
#include <signal.h>
#include <sys/epoll.h>
#include <sys/socket.h>

static pthread_rwlock_t table;

static void leak(void *arg) { pthread_rwlock_rdlock(&table); }
static void writer(void *arg) { pthread_rwlock_wrlock(&table); }

static void in_epoll(void *arg) {
    struct epoll_event event;
    epoll_wait(epoll_create1(0), &event, 1, -1);
}

static void in_sigtimedwait(void *arg) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    sigtimedwait(&set, NULL, &(struct timespec){3600});
}

static void in_write(void *arg) {
    static char more_than_fits[1 << 20];
    int ends[2];
    if (!pipe(ends)) write(ends[1], more_than_fits, sizeof more_than_fits);
}

static void in_recv(void *arg) {
    int ends[2];
    socketpair(AF_UNIX, SOCK_STREAM, 0, ends);
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){3600}, sizeof(struct timeval));
    recv(ends[0], ends, 1, 0);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("in epoll", in_epoll, NULL);
    start("in sigtimedwait", in_sigtimedwait, NULL);
    start("in write", in_write, NULL);
    start("in recv", in_recv, NULL);
    pthread_join(start("leak", leak, NULL), NULL);
    start("writer", writer, NULL);
    return ready();
}
