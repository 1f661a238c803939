/* The table of steps that callers.h walks by. */
#include "callers.h"

#define PROBES 8

_Atomic uint64_t known_steps[STEP_SLOTS];

unsigned learn_step(uintptr_t pc) {
    uint64_t key = (uint64_t)pc << STEP_BITS;
    _Atomic uint64_t *home = &known_steps[pc % STEP_SLOTS]; /* overwritten if no slot is free */
    for (unsigned probe = 0; probe < PROBES; probe++) {
        _Atomic uint64_t *slot = &known_steps[(pc + probe) % STEP_SLOTS];
        uint64_t word = atomic_load_explicit(slot, memory_order_relaxed);
        if ((word ^ key) >> STEP_BITS == 0)
            return word ^ key;
        if (!word) {
            home = slot;
            break;
        }
    }
    unsigned step = read_step(pc);
    atomic_store_explicit(home, key | step, memory_order_relaxed);
    return step;
}

void forget_steps(void) {
    for (unsigned slot = 0; slot < STEP_SLOTS; slot++)
        if (atomic_load_explicit(&known_steps[slot], memory_order_relaxed))
            atomic_store_explicit(&known_steps[slot], 0, memory_order_relaxed);
}
