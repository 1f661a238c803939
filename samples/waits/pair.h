/* Staging for the samples with two processes, "parent" and "child". READY gives both PIDs. */
#include "../stage.h"

static int pair_pipe[2];

/* Fork. Returns the child's PID in the parent, once the child has called child_holds(), and 0 in the child. */
static inline int fork_pair(void) {
    char byte;
    if (pipe(pair_pipe)) abort();
    int child = fork();
    name_thread(child ? "parent" : "child");
    if (child && read(pair_pipe[0], &byte, 1) != 1) abort();
    if (child) dprintf(STDOUT_FILENO, "READY %d %d\n", getpid(), child);
    return child;
}

static inline void child_holds(void) {
    if (write(pair_pipe[1], "", 1) != 1) abort();
}
