// The parent watches its child's output, but not its errors, whose pipe fills. Forms: select, epoll; and timerfd,
// signalfd, eventfd or terminal, which join the set. Healthy: the wait has a timeout.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}], "pattern": "full-pipe"}
#include "family.h"
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <sys/timerfd.h>

static int companion(int otherwise) {
    sigset_t hangup = {{1 << (SIGHUP - 1)}};
    if (asked("timerfd")) return timerfd_create(CLOCK_MONOTONIC, 0);
    if (asked("signalfd")) return signalfd(-1, &hangup, 0);
    if (asked("eventfd")) return eventfd(0, 0);
    return asked("terminal") ? posix_openpt(O_RDWR | O_NOCTTY) : otherwise;
}

int main(int argc, char **argv) {
    int out[2], status[2], errors[2];
    stage_family(argc, argv);
    must(!pipe(out) && !pipe(status) && !pipe(errors));
    int child = spawn("child");
    if (!child) {
        close(out[0]), close(status[0]), close(errors[0]);
        child_is_set();
        return write(errors[1], plenty, sizeof plenty) < 0; // WAIT child
    }
    close(out[1]), close(status[1]), close(errors[1]);
    struct pollfd set[] = {{out[0], POLLIN}, {companion(status[0]), POLLIN}};
    int timeout = healthy ? 3600000 : -1, epoll = epoll_create1(0);
    fd_set readable = {0};
    for (int i = 0; i < 2; i++) {
        FD_SET(set[i].fd, &readable);
        epoll_ctl(epoll, EPOLL_CTL_ADD, set[i].fd, &(struct epoll_event){EPOLLIN});
    }
    both_ready(child);
    if (asked("select")) return select(FD_SETSIZE, &readable, NULL, NULL, healthy ? &(struct timeval){3600} : NULL) < 0;
    while (asked("epoll")) epoll_wait(epoll, &(struct epoll_event){0}, 1, timeout);
    return poll(set, 2, timeout) < 0; // WAIT parent
}
