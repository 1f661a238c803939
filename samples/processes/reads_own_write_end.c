// The parent reads its child's output to the end, but has kept the write end. The child has exited. Form "interrupt":
// it catches SIGINT, as an interpreter does. Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent"]}], "pattern": "missing-eof"}
#include "family.h"

int main(int argc, char **argv) {
    int output[2];
    stage_family(argc, argv);
    must(!pipe(output));
    int child = spawn("child");
    if (!child) return child_is_set(), healthy && sleep(3600), write(output[1], "done\n", 5) < 0;
    if (asked("interrupt")) signal(SIGINT, _exit);
    both_ready(child);
    while (read(output[0], plenty, sizeof plenty) > 0) {} // WAIT parent
    return wait(NULL) < 0;
}
