// Leaves locks held in the way that its argument names, then idles so that the ledger can be read.
// It checks every result itself, so the same checks pass with the monitor and without.
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <threads.h>
#include <unistd.h>

pthread_mutex_t mutex[64];
pthread_rwlock_t rwlock[64];
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static sem_t arrived;
static const struct timespec past = {0, 0}, future = {1L << 32, 0}, invalid = {0, -1};

#define GIVES(result, call) (errno = ENOTTY, assert((call) == (result) && errno == ENOTTY))
#define OK(call) GIVES(0, call)

static void ready(void) {
    dprintf(1, "READY %d\n", getpid());
    for (;;) pause();
}

static pthread_t start(void *(*body)(void *)) {
    pthread_t thread;
    assert(!pthread_create(&thread, NULL, body, NULL));
    return thread;
}

static void run(void *(*body)(void *)) { pthread_join(start(body), NULL); }

static void make(pthread_mutex_t *lock, int type, int robustness) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, type);
    pthread_mutexattr_setrobust(&attributes, robustness);
    OK(pthread_mutex_init(lock, &attributes));
}

static void forms(void) {
    OK(pthread_mutex_lock(&mutex[0]));
    OK(pthread_mutex_trylock(&mutex[1]));
    OK(pthread_mutex_timedlock(&mutex[2], &future));
    OK(pthread_mutex_clocklock(&mutex[3], CLOCK_MONOTONIC, &future));
    OK(mtx_init((mtx_t *)&mutex[4], mtx_timed));
    OK(mtx_lock((mtx_t *)&mutex[4]));
    OK(mtx_trylock((mtx_t *)&mutex[5]));
    OK(mtx_timedlock((mtx_t *)&mutex[6], &future));
    OK(mtx_lock((mtx_t *)&mutex[7]));
    OK(mtx_unlock((mtx_t *)&mutex[7]));
    mtx_destroy((mtx_t *)&mutex[7]);
    OK(pthread_rwlock_rdlock(&rwlock[0]));
    OK(pthread_rwlock_tryrdlock(&rwlock[1]));
    OK(pthread_rwlock_timedrdlock(&rwlock[2], &future));
    OK(pthread_rwlock_clockrdlock(&rwlock[3], CLOCK_MONOTONIC, &future));
    OK(pthread_rwlock_wrlock(&rwlock[4]));
    OK(pthread_rwlock_trywrlock(&rwlock[5]));
    OK(pthread_rwlock_timedwrlock(&rwlock[6], &future));
    OK(pthread_rwlock_clockwrlock(&rwlock[7], CLOCK_MONOTONIC, &future));
}

static void *fail_on_held_locks(void *unused) {
    OK(pthread_mutex_lock(&mutex[9]));
    GIVES(EBUSY, pthread_mutex_trylock(&mutex[0]));
    GIVES(ETIMEDOUT, pthread_mutex_timedlock(&mutex[0], &past));
    GIVES(EINVAL, pthread_mutex_clocklock(&mutex[0], CLOCK_PROCESS_CPUTIME_ID, &past));
    GIVES(thrd_busy, mtx_trylock((mtx_t *)&mutex[0]));
    GIVES(thrd_timedout, mtx_timedlock((mtx_t *)&mutex[0], &past));
    GIVES(EPERM, pthread_mutex_unlock(&mutex[0]));
    GIVES(EPERM, pthread_cond_wait(&cond, &mutex[0]));
    GIVES(EBUSY, pthread_rwlock_tryrdlock(&rwlock[0]));
    GIVES(EBUSY, pthread_rwlock_trywrlock(&rwlock[0]));
    GIVES(ETIMEDOUT, pthread_rwlock_timedrdlock(&rwlock[0], &past));
    GIVES(ETIMEDOUT, pthread_rwlock_clockwrlock(&rwlock[0], CLOCK_MONOTONIC, &past));
    OK(pthread_mutex_unlock(&mutex[9]));
    return NULL;
}

static void failures(void) {
    make(&mutex[0], PTHREAD_MUTEX_ERRORCHECK, 0);
    OK(pthread_mutex_lock(&mutex[0]));
    OK(pthread_rwlock_wrlock(&rwlock[0]));
    GIVES(EDEADLK, pthread_mutex_lock(&mutex[0]));
    GIVES(EBUSY, pthread_mutex_destroy(&mutex[0]));
    GIVES(EDEADLK, pthread_rwlock_rdlock(&rwlock[0]));
    run(fail_on_held_locks);
}

static void *take_first_mutex(void *unused) {
    OK(pthread_mutex_lock(&mutex[0]));
    return NULL;
}

static void robust(void) {
    make(&mutex[0], PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_ROBUST);
    run(take_first_mutex);
    GIVES(EOWNERDEAD, pthread_mutex_lock(&mutex[0]));
}

static void *sleep_in_wait(void *unused) {
    OK(pthread_rwlock_rdlock(&rwlock[0]));
    OK(pthread_mutex_lock(&mutex[0]));
    sem_post(&arrived);
    for (;;) pthread_cond_wait(&cond, &mutex[0]);
}

static void waiting(void) {
    start(sleep_in_wait);
    sem_wait(&arrived);
}

static void woken(void) {
    for (int i = 0; i < 5; i++) OK(pthread_mutex_lock(&mutex[i])); // FIRST TAKEN
    GIVES(ETIMEDOUT, pthread_cond_timedwait(&cond, &mutex[0], &past));
    GIVES(ETIMEDOUT, pthread_cond_clockwait(&cond, &mutex[1], CLOCK_MONOTONIC, &past));
    GIVES(EINVAL, pthread_cond_timedwait(&cond, &mutex[2], &invalid));
    GIVES(thrd_timedout, cnd_timedwait((cnd_t *)&cond, (mtx_t *)&mutex[3], &past));
}

static void unlock(void *lock) { OK(pthread_mutex_unlock(lock)); }

static void *sleep_with_cleanup(void *unused) {
    pthread_cleanup_push(unlock, &mutex[0]);
    sleep_in_wait(NULL);
    pthread_cleanup_pop(0);
}

static void cancel(void *(*body)(void *)) {
    void *result;
    pthread_t thread = start(body);
    sem_wait(&arrived);
    pthread_cancel(thread);
    pthread_join(thread, &result);
    assert(result == PTHREAD_CANCELED);
}

static void cancelled(void) {
    cancel(sleep_with_cleanup);
    cancel(sleep_in_wait);
}

static void *lock_with_cancel_pending(void *unused) {
    pthread_cancel(pthread_self());
    OK(pthread_mutex_lock(&mutex[0])); // its first, which does the most work
    OK(pthread_mutex_unlock(&mutex[0]));
    OK(pthread_rwlock_rdlock(&rwlock[0]));
    sem_post(&arrived);
    for (;;) pause();
}

static void cancel_pending(void) { cancel(lock_with_cancel_pending); }

static void recursion(void) {
    make(&mutex[0], PTHREAD_MUTEX_RECURSIVE, 0);
    for (int i = 0; i < 1000; i++) OK(pthread_mutex_lock(&mutex[0]));
    for (int i = 0; i < 300; i++) OK(pthread_mutex_unlock(&mutex[0]));
    OK(pthread_rwlock_rdlock(&rwlock[0])); // LEAKED
    OK(pthread_rwlock_rdlock(&rwlock[0]));
    OK(pthread_rwlock_unlock(&rwlock[0]));
}

static void full(void) {
    for (int i = 0; i < 64; i++) OK(pthread_mutex_lock(&mutex[i]));
}

static void full_once(void) {
    full();
    for (int i = 1; i < 64; i++) OK(pthread_mutex_unlock(&mutex[i]));
}

static void destroyed(void) {
    for (int i = 0; i < 3; i++) OK(pthread_rwlock_rdlock(&rwlock[i]));
    OK(pthread_mutex_lock(&mutex[0]));
    OK(pthread_rwlock_destroy(&rwlock[0]));
    OK(pthread_rwlock_init(&rwlock[1], NULL));
    OK(pthread_mutex_init(&mutex[0], NULL));
}

static void *release_first_rwlock(void *unused) {
    OK(pthread_rwlock_unlock(&rwlock[0]));
    return NULL;
}

static void handed_over(void) {
    OK(pthread_rwlock_rdlock(&rwlock[0]));
    OK(pthread_rwlock_rdlock(&rwlock[1]));
    run(release_first_rwlock);
}

static pthread_key_t key;

static void *release_in_destructor(void *unused) {
    OK(pthread_mutex_lock(&mutex[1]));
    pthread_setspecific(key, &mutex[1]);
    return NULL;
}

static void churn(void) {
    pthread_key_create(&key, unlock);
    run(take_first_mutex);
    for (int i = 0; i < 500; i++) run(release_in_destructor);
}

static void lock_and_unlock(void *lock) {
    OK(pthread_mutex_lock(lock));
    unlock(lock);
}

static void *lock_only_in_destructor(void *unused) {
    pthread_setspecific(key, &mutex[1]);
    return NULL;
}

static void late_churn(void) {
    pthread_key_create(&key, lock_and_unlock);
    for (int i = 0; i < 500; i++) run(lock_only_in_destructor);
}

static void *read_and_idle(void *unused) {
    OK(pthread_rwlock_rdlock(&rwlock[0]));
    sem_post(&arrived);
    for (;;) pause();
}

static void crowd(void) {
    for (int i = 0; i < 300; i++) start(read_and_idle);
    for (int i = 0; i < 300; i++) sem_wait(&arrived);
}

static void fork_with(pid_t (*function)(void)) {
    start(read_and_idle);
    sem_wait(&arrived);
    OK(pthread_rwlock_rdlock(&rwlock[1]));
    if (function())
        for (;;) pause();
}

static void forked(void) { fork_with(fork); }
static void forked_bare(void) { fork_with(_Fork); }

static volatile sig_atomic_t signals;

static void lock_in_handler(int signal) {
    pthread_rwlock_rdlock(&rwlock[0]);
    pthread_rwlock_rdlock(&rwlock[63]);
    pthread_rwlock_unlock(&rwlock[0]);
    pthread_rwlock_unlock(&rwlock[63]);
    signals++;
}

static void signal_storm(void) {
    signal(SIGALRM, lock_in_handler);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 30}, {0, 1}}, NULL);
    OK(pthread_rwlock_rdlock(&rwlock[0]));
    while (signals < 10000) {
        for (int i = 1; i < 12; i++) pthread_rwlock_rdlock(&rwlock[i]);
        for (int i = 1; i < 12; i++) pthread_rwlock_unlock(&rwlock[i]);
    }
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
}

int main(int argc, char **argv) {
#define SCENE(name) {#name, name}
    static const struct { const char *name; void (*play)(void); } scenes[] = {
        SCENE(forms), SCENE(failures), SCENE(robust), SCENE(waiting), SCENE(woken), SCENE(cancelled),
        SCENE(cancel_pending), SCENE(recursion), SCENE(full), SCENE(full_once), SCENE(destroyed), SCENE(handed_over),
        SCENE(churn), SCENE(late_churn), SCENE(crowd), SCENE(forked), SCENE(forked_bare), SCENE(signal_storm),
    };
    sem_init(&arrived, 0, 0);
    for (size_t i = 0; i < sizeof scenes / sizeof *scenes; i++)
        if (!strcmp(argv[1], scenes[i].name)) {
            scenes[i].play();
            ready();
        }
    return 2;
}
