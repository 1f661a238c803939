#define _GNU_SOURCE
#include "sites.h"

#include "guard.h"
#include "lifetimes.h"
#include "modules.h"

ref add_site(uint64_t key, const struct callers *callers) {
    struct extent modules[MAX_CALLERS];
    unsigned depth = 0;
    for (; depth < MAX_CALLERS && callers->pc[depth]; depth++)
        modules[depth] = find_module(callers->pc[depth] - 1);
    if (!lock_record())
        return 0;
    struct site *site = find_entry(key);
    if (!site) {
        for (unsigned frame = 0; frame < depth; frame++)
            add_module(&modules[frame]);
        if ((site = new_entry(sizeof *site))) {
            for (unsigned frame = 0; frame < depth; frame++)
                site->pc[frame] = callers->pc[frame];
            publish_entry(&site->entry, ENTRY_SITE, key);
        }
    }
    unlock_record();
    return site ? ref_of(site) : 0;
}

/* Its addresses may come to mean other code and other locks. */
static void forget_module(struct module *module) {
    unlist_entry(&module->entry);
    forget_locks(module->start, module->end - module->start);
    FOR_EACH_ENTRY(entry, ENTRY_SITE) {
        const struct site *site = (struct site *)entry;
        for (unsigned frame = 0; frame < MAX_CALLERS && entry->key; frame++)
            if (site->pc[frame] > module->start && site->pc[frame] <= module->end)
                unlist_entry(entry);
    }
}

void orders_unloaded(void) {
    if (!recording || !header)
        return;
    FOR_EACH_ENTRY(entry, ENTRY_MODULE) {
        struct module *module = (struct module *)entry;
        if (entry->key && find_module(module->start).end != module->end && lock_record()) {
            if (entry->key)
                forget_module(module);
            unlock_record();
        }
    }
}
