// A lock that gdbdl has never heard of: a token in a pipe. Two of them are taken in opposite orders.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["north", "south"]}], "blocked": [], "orphaned": []}
#include "../../samples/stage.h"

struct turnstile { int out, in; };
static struct turnstile bridge, tunnel;
static volatile int crossings;

NOINLINE void turnstile_enter(struct turnstile *gate) {
    char token;
    if (read(gate->out, &token, 1) != 1) abort();
}

NOINLINE void turnstile_leave(struct turnstile *gate) {
    if (write(gate->in, "", 1) != 1) abort();
}

static void north(void *arg) {
    turnstile_enter(&bridge); // HOLD north
    meet();
    turnstile_enter(&tunnel); // WAIT north
    turnstile_leave(&tunnel);
    turnstile_leave(&bridge);
    crossings++;
}

static void south(void *arg) {
    turnstile_enter(&tunnel); // HOLD south
    if (healthy) sleep(3600);
    turnstile_enter(&bridge); // WAIT south
    turnstile_leave(&bridge);
    turnstile_leave(&tunnel);
    crossings++;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    if (pipe(&bridge.out) || pipe(&tunnel.out)) abort();
    turnstile_leave(&bridge);
    turnstile_leave(&tunnel);
    start("north", north, NULL);
    start("south", south, NULL);
    return ready();
}
