#define _GNU_SOURCE
#include "real.h"

#include "symbols.h"

struct real real;
struct libc libc;

#define FIND(field, name, where) \
    if (!field)                  \
        field = find_symbol(#name, where);
#define FIND_NEXT(result, name, ...) FIND(real.name, name, NEXT)
#define FIND_SUPERSEDED(result, name, ...) FIND(real.old_##name, name, NEXT_SUPERSEDED)
#define FIND_IN_LIBC(result, name, ...) FIND(libc.name, name, IN_LIBC)

static int find_missing(struct dl_phdr_info *object, size_t size, void *unused) {
    (void)object, (void)size, (void)unused;
    LIBC_FUNCTIONS(FIND_IN_LIBC) /* first: whoever sees a real function relies on these */
    atomic_thread_fence(memory_order_release);
    LOCK_FUNCTIONS(FIND_NEXT)
    ORDER_FUNCTIONS(FIND_NEXT)
    SUPERSEDED_FUNCTIONS(FIND_SUPERSEDED)
    return 1;
}

/* The first search is made while the program is being loaded. A later one has dl_iterate_phdr hold the list still. */
void find_functions(void) {
    if (libc.dl_iterate_phdr)
        libc.dl_iterate_phdr(find_missing, NULL);
    else
        find_missing(NULL, 0, NULL);
}
