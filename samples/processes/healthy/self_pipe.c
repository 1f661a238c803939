// A server sleeps on a pipe that only its signal handler writes, and its supervisor waits for it. Forms: poll, eventfd.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../family.h"
#include <sys/eventfd.h>

static int wakeup[2];

static void on_signal(int number) { must(write(wakeup[1], &(long long){1}, 8) == 8); }

int main(int argc, char **argv) {
    stage_family(argc, argv);
    int child = spawn("child");
    if (child) return both_ready(child), wait(NULL) < 0;
    if (asked("eventfd")) wakeup[0] = wakeup[1] = eventfd(0, 0);
    else must(!pipe(wakeup));
    signal(SIGTERM, on_signal);
    child_is_set();
    if (asked("poll")) poll(&(struct pollfd){wakeup[0], POLLIN}, 1, -1);
    return read(wakeup[0], plenty, 8) < 0;
}
