#define _GNU_SOURCE
#include "threads.h"

#include <sys/prctl.h>
#include <sys/syscall.h>

#include "guard.h"
#include "lifetimes.h"
#include "real.h"
#include "store.h"

static struct shadow handles; /* from a pthread_t to the entry of the last thread that had it */
static __thread ref own;
static __thread unsigned visits;

struct thread *new_thread(void) {
    struct thread *thread = new_entry(sizeof *thread);
    if (thread)
        publish_entry(&thread->entry, ENTRY_THREAD, 0);
    return thread;
}

void enter_handle(struct thread *thread, pthread_t handle) {
    slot *place = thread->has_handle ? NULL : shadow_slot(&handles, (uintptr_t)handle);
    if (place)
        *place = ref_of(thread);
    thread->has_handle = true;
}

ref own_thread(void) {
    struct thread *thread = own ? entry_at(own) : new_thread();
    if (!thread)
        return 0;
    if (!thread->tid)
        thread->tid = syscall(SYS_gettid);
    visits++;
    if (!(visits & (visits - 1))) /* a thread is named early, so ask less and less often */
        syscall(SYS_prctl, PR_GET_NAME, thread->name);
    enter_handle(thread, libc.pthread_self());
    return own = ref_of(thread);
}

ref thread_with_handle(pthread_t handle) {
    slot *place = find_slot(&handles, (uintptr_t)handle);
    return place ? *place : 0;
}

void become_thread(struct thread *thread) {
    own = ref_of(thread);
    if (lock_record()) {
        thread->has_handle = false; /* a signal handler that ran before this has made an entry of its own */
        own_thread();
        unlock_record();
    }
}

void forget_own_thread(void) {
    own = visits = 0;
}

/* For its last name. */
void orders_thread_exit(void) {
    if (own && lock_record()) {
        visits = 0;
        own_thread();
        unlock_record();
    }
}
