// A child reads to the end of its input, which never comes: the parent still has the write end, and waits for the child.
// Form "own": it is the child that forgot to close it. Healthy: the parent has more to write, later.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}], "pattern": "missing-eof"}
#include "family.h"

int main(int argc, char **argv) {
    int input[2];
    stage_family(argc, argv);
    must(!pipe(input));
    int child = spawn("child");
    if (!child) {
        if (!asked("own")) close(input[1]);
        child_is_set();
        while (read(input[0], plenty, sizeof plenty) > 0) {} // WAIT child
        return 0;
    }
    close(input[0]);
    dprintf(input[1], "b\na\n");
    if (asked("own")) close(input[1]);
    both_ready(child);
    if (healthy) linger(), close(input[1]);
    return waitpid(child, NULL, 0) < 0; // WAIT parent
}
