// An event loop posts to its own wake-up pipe, which is blocking, and which only it drains. Another thread could, in
// principle, so this is not proven. Healthy: the other thread does.
// EXPECT: {"verdict": "suspected", "cycles": [], "suspects": [["parent"]], "pattern": "full-pipe"}
#include "family.h"

static int wakeup[2];

static NOINLINE void post_task(void) {
    must(write(wakeup[1], "!", 1) == 1); // WAIT parent
}

static void slow_drain(void *unused) {
    for (char byte;; must(read(wakeup[0], &byte, 1) == 1)) linger();
}

int main(int argc, char **argv) {
    char byte;
    stage_family(argc, argv);
    must(!pipe(wakeup));
    start("ticker", healthy ? slow_drain : tick, NULL);
    must(write(wakeup[1], plenty, fcntl(wakeup[1], F_GETPIPE_SZ)) > 0);
    announce();
    do post_task();
    while (read(wakeup[0], &byte, 1) == 1);
    return 0;
}
