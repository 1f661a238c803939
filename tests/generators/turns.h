/* Runs the programs of schedules.py, each in a child process and on a given schedule.
 * Threads take turns by a bare futex, which none of the tools under test can see. */
#define _GNU_SOURCE
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t m0 = PTHREAD_MUTEX_INITIALIZER, m1 = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t m2 = PTHREAD_MUTEX_INITIALIZER, m3 = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rw = PTHREAD_RWLOCK_INITIALIZER, wp = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
static pthread_t threads[10];
static const char *turns; /* a digit for each step */
static int turn;

/* Thread -1 has the turn after the last. */
static void await_turn(int me) {
    for (int now; now = __atomic_load_n(&turn, __ATOMIC_RELAXED), turns[now] != (me < 0 ? 0 : '0' + me);)
        syscall(SYS_futex, &turn, FUTEX_WAIT_PRIVATE, now, NULL);
}

static void end_turn(int error) {
    if (error)
        abort();
    __atomic_fetch_add(&turn, 1, __ATOMIC_RELAXED);
    syscall(SYS_futex, &turn, FUTEX_WAKE_PRIVATE, INT_MAX);
}

#define STEP(call) (await_turn((long)me), end_turn(call))
#define START(child, body) STEP(pthread_create(&threads[child], NULL, body, (void *)child))
#define JOIN(child) STEP(pthread_join(threads[child], NULL))

static void run(int seed, void *(*body)(void *), const char *schedule) {
    /* For reading other tools' reports, which name locks by address. */
    fprintf(stderr, "PROGRAM %d %p %p %p %p %p %p\n", seed, &m0, &m1, &m2, &m3, &rw, &wp);
    if (!fork()) {
        turns = schedule;
        body(NULL);
        await_turn(-1);
        _exit(0);
    }
    int status;
    if (wait(&status) < 0 || !WIFEXITED(status))
        abort();
}
