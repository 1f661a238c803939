/* Starts the library, before anything else in the process.
 *
 * dlsym takes the loader's lock. Called at a thread's first lock, it would hang if another thread were inside
 * dlopen and waiting for this one. So the library is linked with -z initfirst, and looks everything up while
 * there is one thread. Only one library can be first, though, so the first lock starts it too. */
#define _GNU_SOURCE
#include <errno.h>

#include "ledger.h"
#include "real.h"

struct real real;

static void find_real_functions(void) {
#define FIND(name, ...) real.name = dlsym(RTLD_NEXT, #name);
    REAL_FUNCTIONS(FIND)
#ifdef __x86_64__
    real.old_cond_wait = dlvsym(RTLD_NEXT, "pthread_cond_wait", "GLIBC_2.2.5");
    real.old_cond_timedwait = dlvsym(RTLD_NEXT, "pthread_cond_timedwait", "GLIBC_2.2.5");
    /* Before glibc 2.36, dlsym(RTLD_NEXT) gives the oldest version. Anything else that it gives is right,
       and may be another library's wrapper, which a lookup by version would pass over. */
    if (real.pthread_cond_wait == real.old_cond_wait)
        real.pthread_cond_wait = dlvsym(RTLD_NEXT, "pthread_cond_wait", "GLIBC_2.3.2");
    if (real.pthread_cond_timedwait == real.old_cond_timedwait)
        real.pthread_cond_timedwait = dlvsym(RTLD_NEXT, "pthread_cond_timedwait", "GLIBC_2.3.2");
#endif
    if (!real._Fork)
        dlerror(); /* an older glibc lacks some, and the program should not find the message */
}

bool start(void) {
    static _Atomic bool started;
    static __thread volatile bool starting; /* an older dlsym calls calloc, and a replaced calloc takes locks */
    static atomic_flag registered = ATOMIC_FLAG_INIT;
    if (likely(started))
        return true;
    if (starting)
        return false;
    int saved_errno = errno;
    starting = true;
    find_real_functions();
    if (!atomic_flag_test_and_set(&registered))
        start_records();
    started = true;
    starting = false;
    errno = saved_errno;
    return true;
}

__attribute__((constructor)) static void on_load(int argc, char **argv, char **environment) {
    (void)argc, (void)argv, (void)environment;
    start();
    HOOK(start(environment));
}
