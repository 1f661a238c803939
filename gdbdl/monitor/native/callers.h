/* Finds the callers of a lock function in a few nanoseconds, with or without frame pointers.
 *
 * The first time that a return address is seen, .eh_frame says how to step from its frame to the next (cfi.c).
 * That step is packed with the address into one word of a table, so threads share it without a lock. */
#ifndef GDBDL_CALLERS_H
#define GDBDL_CALLERS_H

#include <stdbool.h>

#include "ledger.h"

/* Optimised code has had its thin wrappers inlined, so few frames are enough. Unoptimised C++ needs more,
   and is known by its frame pointers: those frames are not counted, up to MAX_CALLERS. */
#define OPTIMISED_CALLERS 3

/* A step, from the low bit up. Zero means that the walk ends here. */
#define STEP_FROM_FP 1u   /* the frame is measured from the frame pointer, not the stack pointer */
#define STEP_SAVED_FP 14u /* n << 1: the caller's frame pointer is n words below the return address */
#define STEP_SIZE_SHIFT 4 /* the rest: words up to the end of the frame */
#define STEP_BITS 17

#define STEP_SLOTS 4096
#define MAX_FRAME_WORDS (1u << 17)

extern _Atomic uint64_t known_steps[STEP_SLOTS];

/* The step for a return address, read from its module's .eh_frame. */
unsigned read_step(uintptr_t pc);
/* The step for a return address that is not in its first slot of the table. */
unsigned learn_step(uintptr_t pc);
/* After a module is unloaded, its addresses may come to mean other code. */
void forget_steps(void);

/* Steps out of an optimised frame whose step is in its first slot. False for any other. */
INLINE bool step_quickly(const uintptr_t **sp, uintptr_t *pc) {
    uint64_t step = atomic_load_explicit(&known_steps[*pc % STEP_SLOTS], memory_order_relaxed);
    step ^= (uint64_t)*pc << STEP_BITS;
    if (!likely(step && !(step & (~0ull << STEP_BITS | STEP_FROM_FP))))
        return false;
    *sp += step >> STEP_SIZE_SHIFT;
    *pc = (*sp)[-1];
    return true;
}

/* The usual case of find_callers, with no call and so few registers to save. False if that has to do it. */
INLINE bool find_callers_quickly(struct callers *callers, const uintptr_t *frame, uintptr_t pc) {
    const uintptr_t *sp = frame + 2;
    callers->pc[0] = pc;
#pragma GCC unroll 4
    for (unsigned index = 1; index < OPTIMISED_CALLERS; index++) {
        if (!step_quickly(&sp, &pc))
            return false;
        callers->pc[index] = pc;
    }
    callers->pc[OPTIMISED_CALLERS] = 0;
    return true;
}

/* `frame` is __builtin_frame_address(0) of the interposed function. */
INLINE void find_callers(struct callers *callers, const uintptr_t *frame, uintptr_t pc) {
    uintptr_t *next = callers->pc;
    *next++ = pc;
#ifdef __x86_64__
    const uintptr_t *sp = frame + 2, *fp = (const uintptr_t *)frame[0];
    for (unsigned left = OPTIMISED_CALLERS - 1; left;) {
        uint64_t step = atomic_load_explicit(&known_steps[pc % STEP_SLOTS], memory_order_relaxed);
        step ^= (uint64_t)pc << STEP_BITS;
        if (!likely(step >> STEP_BITS == 0))
            step = learn_step(pc);
        if (!step)
            break;
        if (step & STEP_FROM_FP) {
            if ((uintptr_t)fp - (uintptr_t)sp > MAX_FRAME_WORDS * sizeof *sp)
                break;
            sp = fp;
        } else {
            left--;
        }
        sp += step >> STEP_SIZE_SHIFT;
        if (step & STEP_SAVED_FP)
            fp = (const uintptr_t *)sp[-1 - (long)((step & STEP_SAVED_FP) >> 1)];
        *next++ = pc = sp[-1];
        if (next == callers->pc + MAX_CALLERS)
            return;
    }
#else
    (void)frame;
#endif
    *next = 0;
}

#endif
