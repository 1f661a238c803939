/* The lock is a bare futex, since a sanitizer would take a pthread mutex for one of the program's. */
#define _GNU_SOURCE
#include "guard.h"

#include <signal.h>
#include <sys/syscall.h>

#include "modules.h"
#include "real.h"
#include "store.h"
#include "symbols.h"

enum { FUTEX_WAIT_PRIVATE = 128, FUTEX_WAKE_PRIVATE = 129 }; /* linux/futex.h, which musl's compilers may lack */
enum { OPEN, TAKEN, CONTENDED };

static _Atomic int guard;
static uint64_t saved_signals;
static int saved_errno;
static const volatile char *single_threaded; /* from glibc 2.32 */

/* With signals blocked, no handler can suspend a thread in here, or jump out of it. */
bool lock_record(void) {
    if (!recording || !is_own_store())
        return false;
    int before = errno, expected = OPEN;
    uint64_t all = -1, signals;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, &signals, sizeof all);
    if (!atomic_compare_exchange_strong(&guard, &expected, TAKEN))
        while (atomic_exchange(&guard, CONTENDED) != OPEN)
            syscall(SYS_futex, &guard, FUTEX_WAIT_PRIVATE, CONTENDED, NULL);
    saved_errno = before;
    saved_signals = signals;
    if (recording && !header && open_store())
        add_program();
    if (recording)
        return true;
    unlock_record();
    return false;
}

void unlock_record(void) {
    int before = saved_errno;
    uint64_t signals = saved_signals;
    if (atomic_exchange(&guard, OPEN) == CONTENDED)
        syscall(SYS_futex, &guard, FUTEX_WAKE_PRIVATE, 1);
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &signals, NULL, sizeof signals);
    errno = before;
}

bool is_alone(void) {
    return single_threaded && *single_threaded && recording && header && is_own_store();
}

void start_guard(void) {
    single_threaded = find_symbol("__libc_single_threaded", ANYWHERE);
}

void reset_guard(void) {
    guard = OPEN;
}
