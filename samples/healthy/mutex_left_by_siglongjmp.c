// An old way to give a lock a timeout: the handler for SIGALRM jumps out of the wait, and the thread backs off.
// EXPECT: {"verdict": ["blocked", "suspected"], "cycles": []}
#include "../stage.h"
#include <setjmp.h>
#include <signal.h>
#ifndef SECONDS
#define SECONDS 600 // after which it exits with 0
#endif

static pthread_mutex_t source = PTHREAD_MUTEX_INITIALIZER, target = PTHREAD_MUTEX_INITIALIZER;
static sigjmp_buf too_late;

static void on_alarm(int number) { siglongjmp(too_late, 1); }

static void patient(void *arg) {
    pthread_mutex_lock(&target);
    pthread_mutex_lock(&source);
    pthread_mutex_unlock(&source);
    pthread_mutex_unlock(&target);
}

int main(int argc, char **argv) {
    sigset_t timer;
    stage(argc, argv);
    sigemptyset(&timer);
    sigaddset(&timer, SIGALRM);
    pthread_mutex_lock(&source);
    pthread_sigmask(SIG_BLOCK, &timer, NULL);
    pthread_t other = start("patient", patient, NULL);
    pthread_sigmask(SIG_UNBLOCK, &timer, NULL);
    signal(SIGALRM, on_alarm);
    if (!sigsetjmp(too_late, 1)) {
        alarm(SECONDS);
        announce();
        pthread_mutex_lock(&target);
        pthread_mutex_unlock(&target);
    }
    pthread_mutex_unlock(&source);
    return pthread_join(other, NULL);
}
