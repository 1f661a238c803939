/* The right to change the record. */
#ifndef GDBDL_ORDERS_GUARD_H
#define GDBDL_ORDERS_GUARD_H

#include <stdbool.h>

/* Takes it, with signals blocked and errno saved. False if nothing is being recorded. */
bool lock_record(void);
void unlock_record(void);
/* Whether the caller has the right without taking it, because there is no other thread. That saves two system calls.
   The caller has to keep its own signal handlers out. */
bool is_alone(void);
/* Once, at the start. */
void start_guard(void);
/* In the child of a fork, where the thread that had the right may be gone. */
void reset_guard(void);

#endif
