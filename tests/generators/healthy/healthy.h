/* What the kinds of healthy program share: threads, ways to pass the time, and ways to act afterwards.
 *
 * A kind's scene() start()s its threads, calls ready() and returns. main() then joins the threads. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))
#define INLINE static inline __attribute__((always_inline))
#define GLUE_(a, b) a##b
#define GLUE(a, b) GLUE_(a, b)

typedef void Action(void);
static long milliseconds; /* for which the program stays close to a hang */
static void scene(void);

/* Threads and processes */

static pthread_t threads[64];
static int thread_count;

static void *perform(void *action) {
    ((Action *)action)();
    return NULL;
}
static pthread_t spawn(Action *action) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, perform, (void *)action)) abort();
    return thread;
}
static void start(Action *action) { threads[thread_count++] = spawn(action); }

/* Every party waits here until all have come. */
static pthread_barrier_t meeting;
static void expect(int parties) { pthread_barrier_init(&meeting, NULL, parties); }
static void meet(void) { pthread_barrier_wait(&meeting); }

/* Names the calling process as the one to look at. */
static void ready(void) {
    char line[32];
    if (write(STDOUT_FILENO, line, snprintf(line, sizeof line, "READY %d\n", getpid())) < 0) abort();
}
static void *shared_memory(void) { return mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0); }
static void reap(pid_t child) {
    int status;
    while (waitpid(child, &status, 0) < 0 && errno == EINTR) {}
    if (status) exit(1);
}

/* Time */

static struct timespec span(long ms) {
    struct timespec length = {ms / 1000, ms % 1000 * 1000000};
    return length;
}
static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    return time.tv_sec * 1000 + time.tv_nsec / 1000000;
}
static struct timespec after(long ms) { return span(now() + ms); }
static void nap(long ms) {
    struct timespec left = span(ms);
    while (nanosleep(&left, &left)) {}
}
static void set_alarm(void (*handler)(int)) {
    struct sigaction action = {};
    struct itimerval timer = {{0, 0}, {milliseconds / 1000, milliseconds % 1000 * 1000}};
    action.sa_handler = handler;
    sigaction(SIGALRM, &action, NULL);
    setitimer(ITIMER_REAL, &timer, NULL);
}

/* linger() returns once the time is up. */
// VARY LINGER: asleep | deadline | counted | nested | polling | epolling | timer_fd | timed_condition | timed_semaphore | flagged | joining | child_exit | child_writes | signalled
#define linger GLUE(linger_, LINGER)

INLINE void linger_asleep(void) { nap(milliseconds); }
INLINE void linger_deadline(void) {
    for (long end = now() + milliseconds; now() < end;) usleep(50000);
}
INLINE void linger_counted(void) {
    for (long i = 0; i < milliseconds / 20; i++) usleep(20000);
}
static NOINLINE int one_round(long end) {
    for (int i = 0; i < 4; i++) usleep(20000);
    return now() < end;
}
INLINE void linger_nested(void) {
    for (long end = now() + milliseconds; one_round(end);) {}
}
INLINE void linger_polling(void) {
    int ends[2];
    if (pipe(ends)) abort();
    struct pollfd watched[6] = {};
    for (int i = 0; i < 6; i++) watched[i].fd = ends[0], watched[i].events = POLLIN;
    if (poll(watched, 6, milliseconds)) abort();
}
INLINE void linger_epolling(void) {
    struct epoll_event event;
    if (epoll_wait(epoll_create1(0), &event, 1, milliseconds)) abort(); /* EINTR would be gdbdl's doing */
}
INLINE void linger_timer_fd(void) {
    struct itimerspec once = {{0, 0}, span(milliseconds)};
    long expirations, timer = timerfd_create(CLOCK_MONOTONIC, 0);
    timerfd_settime(timer, 0, &once, NULL);
    while (read(timer, &expirations, 8) != 8) {}
}
INLINE void linger_timed_condition(void) {
    pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    struct timespec end = after(milliseconds);
    pthread_mutex_lock(&guard);
    while (pthread_cond_timedwait(&never, &guard, &end) != ETIMEDOUT) {}
    pthread_mutex_unlock(&guard);
}
INLINE void linger_timed_semaphore(void) {
    sem_t never;
    struct timespec end = after(milliseconds);
    sem_init(&never, 0, 0);
    while (!sem_timedwait(&never, &end) || errno != ETIMEDOUT) {}
}
static volatile int time_is_up;
static void raise_flag(void) { nap(milliseconds), time_is_up = 1; }
INLINE void linger_flagged(void) {
    pthread_detach(spawn(raise_flag));
    while (!time_is_up) usleep(30000);
}
INLINE void linger_joining(void) { pthread_join(spawn(raise_flag), NULL); }
INLINE void linger_child_exit(void) {
    pid_t child = fork();
    if (!child) nap(milliseconds), _exit(0);
    reap(child);
}
INLINE void linger_child_writes(void) {
    int ends[2];
    char byte;
    pid_t child = pipe(ends) ? -1 : fork();
    if (!child) nap(milliseconds), _exit(write(ends[1], "", 1) != 1);
    while (read(ends[0], &byte, 1) != 1) {}
    reap(child);
}
static pthread_mutex_t clock_guard = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t clock_struck = PTHREAD_COND_INITIALIZER;
static void strike(void) {
    nap(milliseconds);
    pthread_mutex_lock(&clock_guard);
    time_is_up = 1;
    pthread_cond_broadcast(&clock_struck);
    pthread_mutex_unlock(&clock_guard);
}
INLINE void linger_signalled(void) {
    pthread_detach(spawn(strike));
    pthread_mutex_lock(&clock_guard);
    while (!time_is_up) pthread_cond_wait(&clock_struck, &clock_guard);
    pthread_mutex_unlock(&clock_guard);
}

/* later(action) does it once the time is up. */
// VARY LATER: directly | directly | in_caller | by_pointer | on_condition | in_loop | in_new_thread | by_state
#define later GLUE(later_, LATER)

static Action *volatile pending;
static volatile int sink;
INLINE void later_directly(Action *action) { linger(), action(); }
static NOINLINE void linger_deeper(int depth) {
    if (depth) linger_deeper(depth - 1);
    else linger();
    sink++;
}
INLINE void later_in_caller(Action *action) { linger_deeper(3), action(); }
INLINE void later_by_pointer(Action *action) { pending = action, linger(), pending(); }
INLINE void later_on_condition(Action *action) {
    linger();
    if (getppid() > 0 && access("/", F_OK) == 0) action();
}
INLINE void later_in_loop(Action *action) {
    for (long end = now() + milliseconds, done = 0; !done; usleep(40000))
        if (now() >= end) action(), done = 1;
}
INLINE void later_in_new_thread(Action *action) { linger(), pthread_join(spawn(action), NULL); }
INLINE void later_by_state(Action *action) {
    static volatile int state;
    for (long end = now() + milliseconds;; usleep(20000)) switch (state) {
        case 0: state = 2, sink += 3; break;
        case 1: state = now() < end ? 0 : 4; break;
        case 2: state = 3, sink ^= 5; break;
        case 3: state = 1, sink *= 7; break;
        case 4: state = 5, action(); break;
        case 5: return;
        }
}

/* Locks of several sorts behind one interface: for SORT, the type SORT_t and SORT_init, _take, _try and _give. */

typedef pthread_mutex_t mutex_t, recursive_t;
INLINE void mutex_init(mutex_t *lock) { pthread_mutex_init(lock, NULL); }
INLINE void recursive_init(mutex_t *lock) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(lock, &attributes);
}
#define mutex_take pthread_mutex_lock
#define mutex_try !pthread_mutex_trylock
#define mutex_give pthread_mutex_unlock
#define recursive_take mutex_take
#define recursive_try mutex_try
#define recursive_give mutex_give

typedef pthread_rwlock_t rwlock_t;
#define rwlock_init(lock) pthread_rwlock_init(lock, NULL)
#define rwlock_take pthread_rwlock_wrlock
#define rwlock_try !pthread_rwlock_trywrlock
#define rwlock_give pthread_rwlock_unlock

typedef sem_t semaphore_t;
#define semaphore_init(lock) sem_init(lock, 0, 1)
INLINE void semaphore_take(sem_t *lock) {
    while (sem_wait(lock)) {}
}
#define semaphore_try !sem_trywait
#define semaphore_give sem_post

typedef struct {
    pthread_mutex_t guard;
    pthread_cond_t freed;
    int taken;
} flag_t;
#define flag_init(lock) memset(lock, 0, sizeof(flag_t))
static void flag_take(flag_t *lock) {
    pthread_mutex_lock(&lock->guard);
    while (lock->taken) pthread_cond_wait(&lock->freed, &lock->guard);
    lock->taken = 1;
    pthread_mutex_unlock(&lock->guard);
}
static int flag_try(flag_t *lock) {
    pthread_mutex_lock(&lock->guard);
    int was_free = !lock->taken;
    lock->taken = 1;
    pthread_mutex_unlock(&lock->guard);
    return was_free;
}
static void flag_give(flag_t *lock) {
    pthread_mutex_lock(&lock->guard);
    lock->taken = 0;
    pthread_cond_broadcast(&lock->freed);
    pthread_mutex_unlock(&lock->guard);
}

typedef int futex_t, spin_t; /* 0: free, 1: held, 2: held and waited for */
enum { WAIT_PRIVATE = 128, WAKE_PRIVATE = 129 };
#define futex_init(lock) (*(lock) = 0)
#define futex_try(lock) __sync_bool_compare_and_swap(lock, 0, 1)
static void futex_take(futex_t *lock) {
    if (futex_try(lock)) return;
    while (__atomic_exchange_n(lock, 2, __ATOMIC_ACQUIRE)) syscall(SYS_futex, lock, WAIT_PRIVATE, 2, NULL);
}
static void futex_give(futex_t *lock) {
    if (__atomic_exchange_n(lock, 0, __ATOMIC_RELEASE) == 2) syscall(SYS_futex, lock, WAKE_PRIVATE, 1);
}

#define spin_init futex_init
#define spin_try(lock) !__atomic_exchange_n(lock, 1, __ATOMIC_ACQUIRE)
static void spin_take(spin_t *lock) {
    while (!spin_try(lock)) usleep(10000);
}
#define spin_give(lock) __atomic_store_n(lock, 0, __ATOMIC_RELEASE)

/* For a kind that varies LOCK. */
#define lock_t GLUE(LOCK, _t)
#define lock_init GLUE(LOCK, _init)
#define lock_take GLUE(LOCK, _take)
#define lock_try GLUE(LOCK, _try)
#define lock_give GLUE(LOCK, _give)

/* The threads that a service has anyway. */
// VARY TICKER: 0 | 1
// VARY IDLERS: 0 | 0 | 3
static void tick(void) {
    for (;;) sleep(1);
}
static void idle(void) {
    static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
    static pthread_cond_t queued = PTHREAD_COND_INITIALIZER;
    pthread_mutex_lock(&guard);
    for (;;) pthread_cond_wait(&queued, &guard);
}

int main(int argc, char **argv) {
    sigset_t alarm_only; /* the bystanders leave it to the scene's threads */
    sigemptyset(&alarm_only);
    sigaddset(&alarm_only, SIGALRM);
    pthread_sigmask(SIG_BLOCK, &alarm_only, NULL);
    if (TICKER) spawn(tick);
    for (int i = 0; i < IDLERS; i++) spawn(idle);
    pthread_sigmask(SIG_UNBLOCK, &alarm_only, NULL);
    milliseconds = atol(argv[1]);
    scene();
    for (int i = 0; i < thread_count; i++) pthread_join(threads[i], NULL);
    return 0;
}
