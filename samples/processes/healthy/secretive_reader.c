// As in output_not_drained.c, but a second child drains the pipe, and its own user may not read its descriptors.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../family.h"
#include <sys/prctl.h>

int main(int argc, char **argv) {
    int output[2];
    stage_family(argc, argv);
    must(!pipe(output));
    prctl(PR_SET_DUMPABLE, 0);
    if (!spawn("secretive")) {
        close(output[1]);
        while (read(output[0], plenty, 1) > 0) linger();
        return 0;
    }
    prctl(PR_SET_DUMPABLE, 1);
    int child = spawn("child");
    if (!child) return close(output[0]), child_is_set(), write(output[1], plenty, sizeof plenty) < 0;
    close(output[1]);
    both_ready(child);
    return waitpid(child, NULL, 0) < 0;
}
