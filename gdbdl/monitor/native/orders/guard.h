/* The right to change the record. */
#ifndef GDBDL_ORDERS_GUARD_H
#define GDBDL_ORDERS_GUARD_H

#include <stdbool.h>

/* Takes it, with signals blocked and errno saved. False if nothing is being recorded. */
bool lock_record(void);
void unlock_record(void);
/* In the child of a fork, where the thread that had the right may be gone. */
void reset_guard(void);

#endif
