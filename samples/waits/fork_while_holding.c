// A thread forks with a recursive mutex held. In the child it has a new TID, so the mutex is no longer its own.
// Healthy: the child resets it.
// EXPECT: {"verdict": "orphaned", "cycles": [], "blocked": [], "orphaned": ["child"]}
#include "../stage.h"

static pthread_mutex_t jobs = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static volatile int running;

NOINLINE static void count_job(void) {
    pthread_mutex_lock(&jobs); // WAIT child
    running++;
    pthread_mutex_unlock(&jobs);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    pthread_mutex_lock(&jobs);
    if (fork() == 0) {
        name_thread("child");
        if (healthy) pthread_mutex_init(&jobs, NULL);
        announce();
        count_job();
        idle();
    }
    pthread_mutex_unlock(&jobs);
    idle();
}
