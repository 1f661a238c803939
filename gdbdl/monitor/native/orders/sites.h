/* The places where locks are taken. */
#ifndef GDBDL_ORDERS_SITES_H
#define GDBDL_ORDERS_SITES_H

#include "store.h"

/* Zero if nothing is being recorded. */
ref add_site(uint64_t key, const struct callers *callers);

INLINE ref site_of(const struct callers *callers) {
    uint64_t key = ENTRY_SITE;
    for (unsigned frame = 0; frame < MAX_CALLERS && callers->pc[frame]; frame++)
        key = mix(key, callers->pc[frame]);
    struct site *site = find_entry(key);
    return likely(site) ? ref_of(site) : add_site(key, callers);
}

#endif
