/* What the monitor tells the recorder of lock orders (orders/).
 *
 * The library is compiled twice. Without GDBDL_ORDERS every HOOK() compiles to nothing.
 * A hook runs on the calling thread, perhaps in a signal handler or inside a replaced malloc,
 * and must leave errno as it found it. */
#ifndef GDBDL_HOOKS_H
#define GDBDL_HOOKS_H

#include <stdint.h>

/* How a lock is taken. The two low bits are stored in the ledger beside its address. */
enum {
    LOCK_RWLOCK = 1, /* otherwise a mutex */
    LOCK_READ = 2,
    LOCK_TRY = 4,
    LOCK_TIMED = 8,
    LOCK_RETAKE = 16, /* by a condition wait on its way out, which never gives up on the mutex */
};

/* Return addresses, innermost first. A zero ends them early, and what follows it is undefined. */
#define MAX_CALLERS 8
struct callers {
    uintptr_t pc[MAX_CALLERS];
};

#ifdef GDBDL_ORDERS
#define HOOK(call) orders_##call
#else
#define HOOK(call) ((void)0)
#endif

/* Once, from the library's constructor. That may run before libc's own, when getenv() does not work yet. */
void orders_start(char **environment);
/* After each success, recursive ones too. */
void orders_acquired(void *lock, unsigned how, const struct callers *callers);
/* Before each unlock and condition wait, whether or not this thread holds the lock. */
void orders_releasing(void *lock, unsigned how);
/* After a condition wait that did not time out. */
void orders_woken(const void *condition, const struct callers *callers);
/* After a successful init or destroy: the address now names another lock. */
void orders_reset(void *lock);
/* After a successful dlclose. */
void orders_unloaded(void);
/* In the last round of the thread's key destructors, if it ever took a lock. */
void orders_thread_exit(void);
/* In the child of a fork, before the program's own handlers. */
void orders_forked(void);

#endif
