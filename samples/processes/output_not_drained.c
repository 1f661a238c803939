// The parent waits for its child to exit before it reads the output, which does not fit the pipe. Forms: waitid, pidfd,
// fifo, ticking. Healthy: a thread of the parent's drains the pipe, slowly.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}], "pattern": "full-pipe"}
#include "family.h"
#include <sys/stat.h>

static int output[2];

static void drain(void *unused) {
    char byte;
    while (read(output[0], &byte, 1) == 1) linger();
}

int main(int argc, char **argv) {
    stage_family(argc, argv);
    if (asked("fifo")) {
        must(!mkfifo("output", 0600));
        output[0] = open("output", O_RDONLY | O_NONBLOCK), output[1] = open("output", O_WRONLY);
        fcntl(output[0], F_SETFL, 0);
    } else {
        must(!pipe(output));
    }
    int child = spawn("child");
    if (!child) {
        close(output[0]);
        child_is_set();
        must(write(output[1], plenty, sizeof plenty) > 0); // WAIT child
        return 0;
    }
    close(output[1]);
    if (healthy) start("drain", drain, NULL);
    both_ready(child);
    if (asked("waitid")) must(!waitid(P_PID, child, &(siginfo_t){0}, WEXITED));
    else if (asked("pidfd")) must(poll(&(struct pollfd){syscall(SYS_pidfd_open, child, 0), POLLIN}, 1, -1) > 0);
    else must(waitpid(child, NULL, 0) > 0); // WAIT parent
    while (read(output[0], plenty, sizeof plenty) > 0) {}
    return 0;
}
