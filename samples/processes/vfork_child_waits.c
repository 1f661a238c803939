// vfork() holds the parent until the child calls exec, and the child first waits for a word from the parent.
// Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}]}
#include "family.h"
#include <sys/prctl.h>

int main(int argc, char **argv) {
    static int go[2];
    stage_family(argc, argv);
    must(!pipe(go));
    if (!vfork()) {
        prctl(PR_SET_NAME, "child");
        close(go[1]);
        dprintf(STDOUT_FILENO, "READY %d %d\n", getppid(), getpid());
        if (healthy) linger();
        else must(read(go[0], plenty, 1) == 1); // WAIT child
        _exit(0);
    }
    return write(go[1], "", 1) != 1;
}
