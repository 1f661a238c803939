/* Follows each thread's holds, and records each distinct order in which it takes locks. hooks.h has the rest. */
#ifndef GDBDL_ORDERS_STEPS_H
#define GDBDL_ORDERS_STEPS_H

#include "format.h"

/* Ends the calling thread's segment, with a start or a join of `other`. */
void end_segment(unsigned how, ref other, const struct callers *callers);
/* Notes, at the sites of the calling thread's holds, that it signals this condition variable. */
void note_signal(const void *condition);

#endif
