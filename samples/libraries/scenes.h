/* Staging for the samples of library locks. Each program runs several independent scenes at once. */
#include "../stage.h"

/* Goes before the wait that closes a cycle. The healthy twin stays here, so that the others wait for a slow holder. */
static inline void close_cycle(void) {
    meet();
    if (healthy) idle();
}

static inline void tick(void *) {
    for (;;) usleep(200000);
}

/* The scenes' threads take no argument. */
#define START(function) start(#function, [](void *) { function(); }, nullptr)

static inline int ready_and_ticking(void) {
    launch("ticker", tick, nullptr);
    return ready();
}
