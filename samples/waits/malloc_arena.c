// malloc_stats() keeps the arena locked while it writes to stderr, which is a pipe that nobody reads.
// Healthy: the pipe has room.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["allocator"], "orphaned": []}
#include "../stage.h"
#include <malloc.h>

static void *volatile buffer;

static void allocator(void *arg) {
    meet();
    buffer = malloc(50000); // WAIT allocator
    idle();
}

static void reporter(void *arg) {
    malloc_stats(); // HOLD reporter
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    static char page[4096];
    int log[2];
    mallopt(M_ARENA_MAX, 1);
    if (pipe(log)) return 1;
    dup2(log[1], STDERR_FILENO);
    for (int room = fcntl(log[1], F_SETPIPE_SZ, sizeof page); room > 0 && !healthy;)
        room -= write(log[1], page, sizeof page);
    start("allocator", allocator, NULL);
    start("reporter", reporter, NULL);
    return ready();
}
