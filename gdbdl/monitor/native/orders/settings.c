/* Starts the recorder, if the environment asks for it. */
#include <string.h>

#include "guard.h"
#include "memory.h"
#include "modules.h"
#include "store.h"

static const char *variable(char **environment, const char *prefix) {
    for (; environment && *environment; environment++)
        if (!strncmp(*environment, prefix, strlen(prefix)))
            return *environment + strlen(prefix);
    return "";
}

void orders_start(char **environment) {
    const char *folder = variable(environment, "GDBDL_ORDERS=");
    size_t megabytes = 0;
    for (const char *digit = variable(environment, "GDBDL_ORDERS_MB="); *digit >= '0' && *digit <= '9'; digit++)
        megabytes = megabytes * 10 + *digit - '0';
    find_program();
    if (!*folder || !start_store(folder, megabytes << 20))
        return;
    start_guard();
    start_watching_memory();
    if (lock_record()) /* makes the file now, before the program can change its root */
        unlock_record();
}
