/* Records which thread starts and joins which. */
#define _GNU_SOURCE
#include "callers.h"
#include "guard.h"
#include "lifetimes.h"
#include "real.h"
#include "steps.h"
#include "store.h"
#include "threads.h"

/* A macro, since it must be expanded in the interposed function itself. */
#define FIND_CALLERS(callers) \
    struct callers callers;   \
    find_callers(&callers, __builtin_frame_address(0), (uintptr_t)__builtin_return_address(0))

static size_t stack_size(const pthread_attr_t *attributes) {
    pthread_attr_t defaults;
    size_t size = 0;
    if (!attributes)
        libc.pthread_attr_init(&defaults); /* allocates nothing, so there is nothing to destroy */
    libc.pthread_attr_getstacksize(attributes ? attributes : &defaults, &size);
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
    /* libc reuses stacks. The handle points to the top of this one, short of a margin that it does not tell. */
    size_t span = thread->stack_size / 2;
    forget_locks((uintptr_t)libc.pthread_self() - span, span);
    become_thread(thread);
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
    return ((int (*)(void *))(uintptr_t)thread->routine)((void *)(uintptr_t)thread->argument);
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
    if (!HAS_REAL(pthread_create))
        return ENOSYS;
    FIND_CALLERS(callers);
    struct thread *child = prepare(routine, argument, stack_size(attributes), &callers);
    if (!child)
        return real.pthread_create(handle, attributes, routine, argument);
    return started(child, handle, real.pthread_create(handle, attributes, begin_posix, child));
}

EXPORT int thrd_create(pthread_t *handle, int (*routine)(void *), void *argument) {
    if (!HAS_REAL(thrd_create))
        return ENOSYS;
    FIND_CALLERS(callers);
    struct thread *child = prepare(routine, argument, stack_size(NULL), &callers);
    if (!child)
        return real.thrd_create(handle, routine, argument);
    return started(child, handle, real.thrd_create(handle, begin_c11, child));
}

/* The handle is looked up first: once the thread is joined, a new one may have it. */
#define JOIN(name, how, parameters, ...)                                                 \
    EXPORT int name parameters {                                                         \
        if (!HAS_REAL(name))                                                             \
            return ENOSYS;                                                               \
        FIND_CALLERS(callers);                                                           \
        ref thread = recording ? thread_with_handle(handle) : 0;                         \
        int result = real.name(__VA_ARGS__);                                             \
        if (result == 0 && thread)                                                       \
            end_segment(THREAD_JOIN | (how), thread, &callers);                          \
        return result;                                                                   \
    }

JOIN(pthread_join, 0, (pthread_t handle, void **value), handle, value)
JOIN(pthread_tryjoin_np, LOCK_TRY, (pthread_t handle, void **value), handle, value)
JOIN(pthread_timedjoin_np, LOCK_TIMED, (pthread_t handle, void **value, deadline until), handle, value, until)
JOIN(pthread_clockjoin_np, LOCK_TIMED, (pthread_t handle, void **value, clockid_t id, deadline until), handle, value,
     id, until)
JOIN(thrd_join, 0, (pthread_t handle, int *value), handle, value)
