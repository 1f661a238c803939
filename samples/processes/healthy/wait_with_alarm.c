// As in output_not_drained.c, but the parent gives up waiting when its alarm goes off, and then reads.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../family.h"

static void on_alarm(int number) {}

int main(int argc, char **argv) {
    int output[2];
    stage_family(argc, argv);
    must(!pipe(output));
    int child = spawn("child");
    if (!child) return close(output[0]), child_is_set(), write(output[1], plenty, sizeof plenty) < 0;
    close(output[1]);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm}, NULL);
    alarm(3600);
    both_ready(child);
    while (waitpid(child, NULL, 0) < 0) must(read(output[0], plenty, sizeof plenty) >= 0);
    return 0;
}
