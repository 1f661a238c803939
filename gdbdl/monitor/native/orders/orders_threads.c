/* Records which thread starts and joins which. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <threads.h>
#include <unistd.h>

#include "callers.h"
#include "orders_lifetimes.h"
#include "real.h"

#define THREAD_FUNCTIONS(F)                                                            \
    F(pthread_create, pthread_t *, const pthread_attr_t *, void *(*)(void *), void *)  \
    F(pthread_join, pthread_t, void **)                                                \
    F(pthread_tryjoin_np, pthread_t, void **)                                          \
    F(pthread_timedjoin_np, pthread_t, void **, deadline)                              \
    F(pthread_clockjoin_np, pthread_t, void **, clockid_t, deadline)                   \
    F(thrd_create, thrd_t *, thrd_start_t, void *)                                     \
    F(thrd_join, thrd_t, int *)

static struct {
#define FIELD(name, ...) int (*name)(__VA_ARGS__);
    THREAD_FUNCTIONS(FIELD)
} next;

/* A macro, since it must be expanded in the interposed function itself. */
#define FIND_CALLERS(callers) \
    struct callers callers;   \
    find_callers(&callers, __builtin_frame_address(0), (uintptr_t)__builtin_return_address(0))

static struct shadow handles; /* from a pthread_t to the entry of the last thread that had it */
static __thread ref own;
static __thread unsigned visits;

void start_threads(void) {
#define FIND(name, ...) next.name = dlsym(RTLD_NEXT, #name);
    THREAD_FUNCTIONS(FIND)
    if (!next.pthread_clockjoin_np)
        dlerror(); /* an older glibc lacks some, and the program should not find the message */
}

static struct thread *new_thread(void) {
    struct thread *thread = new_entry(sizeof *thread);
    if (thread)
        publish_entry(&thread->entry, ENTRY_THREAD, 0);
    return thread;
}

/* Either a thread or its creator may be first to know its handle. The creator may enter it only if it is first:
   later, the thread can have ended and the handle be another's. */
static void enter_handle(struct thread *thread, pthread_t handle) {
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
        prctl(PR_GET_NAME, thread->name);
    enter_handle(thread, pthread_self());
    return own = ref_of(thread);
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

static size_t stack_size(const pthread_attr_t *attributes) {
    pthread_attr_t defaults;
    size_t size = 0;
    pthread_attr_init(&defaults);
    pthread_attr_getstacksize(attributes ? attributes : &defaults, &size);
    pthread_attr_destroy(&defaults);
    return size;
}

/* The start is recorded before it happens. Should it fail, the record has a thread that never does anything. */
static struct thread *prepare(void *routine, void *argument, size_t stack, const struct callers *callers) {
    if (!lock_record())
        return NULL;
    struct thread *child = new_thread();
    unlock_record();
    if (child) {
        child->routine = (uintptr_t)routine;
        child->argument = (uintptr_t)argument;
        child->stack_size = stack;
        end_segment(THREAD_START, ref_of(child), callers);
    }
    return child;
}

static void begin(struct thread *thread) {
    /* glibc reuses stacks. The handle points to the top of this one, short of a margin that it does not tell. */
    size_t span = thread->stack_size / 2;
    forget_locks((uintptr_t)pthread_self() - span, span);
    own = ref_of(thread);
    if (lock_record()) {
        thread->has_handle = false; /* a signal handler that ran before this has made an entry of its own */
        own_thread();
        unlock_record();
    }
}

/* Both end in a tail call, and so leave no frame in the program's backtraces. */
static void *begin_posix(void *entry) {
    struct thread *thread = entry;
    begin(thread);
    return ((void *(*)(void *))(uintptr_t)thread->routine)((void *)(uintptr_t)thread->argument);
}

static int begin_c11(void *entry) {
    struct thread *thread = entry;
    begin(thread);
    return ((thrd_start_t)(uintptr_t)thread->routine)((void *)(uintptr_t)thread->argument);
}

/* The handle is stored before the thread starts, which may rely on that, or may free the place that it is in.
   So the program's own pointer is passed on, and read back only while the thread has yet to begin. */
static int started(struct thread *child, const pthread_t *handle, int result) {
    if (result == 0 && lock_record()) {
        if (!child->has_handle)
            enter_handle(child, *handle);
        unlock_record();
    }
    return result;
}

EXPORT int pthread_create(pthread_t *handle, const pthread_attr_t *attributes, void *(*routine)(void *),
                          void *argument) {
    if (!next.pthread_create)
        start_threads();
    FIND_CALLERS(callers);
    struct thread *child = prepare(routine, argument, stack_size(attributes), &callers);
    if (!child)
        return next.pthread_create(handle, attributes, routine, argument);
    return started(child, handle, next.pthread_create(handle, attributes, begin_posix, child));
}

EXPORT int thrd_create(thrd_t *handle, thrd_start_t routine, void *argument) {
    if (!next.thrd_create)
        start_threads();
    FIND_CALLERS(callers);
    struct thread *child = prepare(routine, argument, stack_size(NULL), &callers);
    if (!child)
        return next.thrd_create(handle, routine, argument);
    return started(child, (pthread_t *)handle, next.thrd_create(handle, begin_c11, child));
}

/* The handle is looked up first: once the thread is joined, a new one may have it. */
#define JOIN(name, how, parameters, ...)                                                 \
    EXPORT int name parameters {                                                         \
        if (!next.name)                                                                  \
            start_threads();                                                             \
        FIND_CALLERS(callers);                                                           \
        slot *place = recording ? shadow_slot(&handles, (uintptr_t)handle) : NULL;       \
        ref thread = place ? *place : 0;                                                 \
        int result = next.name(__VA_ARGS__);                                             \
        if (result == 0 && thread)                                                       \
            end_segment(THREAD_JOIN | (how), thread, &callers);                          \
        return result;                                                                   \
    }

JOIN(pthread_join, 0, (pthread_t handle, void **value), handle, value)
JOIN(pthread_tryjoin_np, LOCK_TRY, (pthread_t handle, void **value), handle, value)
JOIN(pthread_timedjoin_np, LOCK_TIMED, (pthread_t handle, void **value, deadline until), handle, value, until)
JOIN(pthread_clockjoin_np, LOCK_TIMED, (pthread_t handle, void **value, clockid_t id, deadline until), handle, value,
     id, until)
JOIN(thrd_join, 0, (thrd_t handle, int *value), handle, value)
