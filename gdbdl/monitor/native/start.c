/* Starts the library, before anything else in the process: it is linked with -z initfirst.
 *
 * Only one library can be first, and musl ignores the flag. So locks are followed before this has run, too. */
#define _GNU_SOURCE
#include <string.h>

#include "real.h"
#include "symbols.h"

/* glibc passes the environment, and sets `environ` only later. musl does the opposite. */
__attribute__((constructor)) static void on_load(int argc, char **argv, char **environment) {
    (void)argc, (void)argv, (void)environment;
    find_functions();
    if (!libc.getpid)
        return; /* no libc, and so no locks of its kind */
    int saved_errno = errno;
    if (is_musl())
        environment = *(char ***)find_symbol("__environ", ANYWHERE);
    start_records();
    HOOK(start(environment));
    errno = saved_errno;
}

/* AddressSanitizer refuses to start behind another library. gdbdl says in ASAN_OPTIONS that this is meant, but a
   test's script often sets that variable anew. */
EXPORT const char *__asan_default_options(void) {
    static char options[4096];
    const char *(*others)(void) = find_symbol("__asan_default_options", NEXT);
    char *end = stpcpy(options, "verify_asan_link_order=0:");
    if (!others || !others())
        return options;
    if (strlen(others()) >= (size_t)(options + sizeof options - end))
        return others();
    stpcpy(end, others());
    return options;
}
