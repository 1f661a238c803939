// "main" holds a mutex and waits for a semaphore that "worker" would post under that mutex. A timer's handler posts too.
// The argument chooses the timer: alarm, setitimer or timer_create.
// EXPECT: {"verdict": ["blocked", "suspected"], "cycles": []}
#include "../stage.h"
#include <signal.h>
#include <sys/time.h>
#ifndef SECONDS
#define SECONDS 600 // after which it exits with 0
#endif

static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static sem_t tick;

static void on_timer(int number) { sem_post(&tick); }

static void worker(void *arg) {
    pthread_mutex_lock(&state);
    sem_post(&tick);
    pthread_mutex_unlock(&state);
}

static void set_timer(const char *kind) {
    timer_t timer;
    signal(strcmp(kind, "timer_create") ? SIGALRM : SIGRTMIN + 3, on_timer);
    if (!strcmp(kind, "timer_create")) {
        timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN + 3}, &timer);
        timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_sec = SECONDS}, NULL);
    } else if (!strcmp(kind, "setitimer")) {
        setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_sec = SECONDS}, NULL);
    } else {
        alarm(SECONDS);
    }
}

int main(int argc, char **argv) {
    stage(argc, argv);
    sem_init(&tick, 0, 0);
    pthread_mutex_lock(&state);
    pthread_t thread = start("worker", worker, NULL);
    set_timer(argv[argc - 1]);
    announce();
    while (sem_wait(&tick)) {}
    pthread_mutex_unlock(&state);
    pthread_join(thread, NULL);
}
