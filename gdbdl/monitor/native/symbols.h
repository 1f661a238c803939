/* Finds functions in the loaded objects, as dlsym would.
 *
 * dlsym itself will not do. Before glibc 2.34 it is in a library that the program may not have loaded, it takes the
 * loader's lock, it calls malloc and free, and sanitizers intercept it before they are ready. */
#ifndef GDBDL_SYMBOLS_H
#define GDBDL_SYMBOLS_H

#include <stdbool.h>

enum where {
    NEXT,            /* the first definition after this library's, as with RTLD_NEXT */
    NEXT_SUPERSEDED, /* the same, of a version that is kept for old programs */
    IN_LIBC,         /* the C library's own, past every wrapper */
    ANYWHERE,
};

/* NULL if there is none. It takes no lock, so the caller sees to it that no object is being unloaded. */
void *find_symbol(const char *name, enum where where);
/* Whether the next definitions of these two are in one object. */
bool come_together(const char *one, const char *other);

bool is_musl(void);

#endif
