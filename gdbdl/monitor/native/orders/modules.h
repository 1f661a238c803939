/* The files that the record's addresses belong to. */
#ifndef GDBDL_ORDERS_MODULES_H
#define GDBDL_ORDERS_MODULES_H

#include <stdint.h>

struct extent {
    uintptr_t address; /* that is being looked for */
    uintptr_t bias, start, end;
    const char *name;
};

/* Once, at the start. */
void find_program(void);
/* The module around an address; `end` is zero if there is none. Except from glibc 2.35 on, this takes a lock of the
   loader's, so it is never called with the record locked. */
struct extent find_module(uintptr_t address);

/* These two need the right to change the record. */
void add_module(const struct extent *extent);
void add_program(void);

#endif
