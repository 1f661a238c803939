// SIGUSR1 arrives while its thread holds the mutex that the handler takes. Healthy: the thread blocks it meanwhile.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex-self", "threads": ["worker"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <signal.h>

static pthread_mutex_t stats = PTHREAD_MUTEX_INITIALIZER;
static volatile long requests, dumped;

static void dump_stats(int signal) {
    pthread_mutex_lock(&stats); // WAIT worker
    dumped = requests;
    pthread_mutex_unlock(&stats);
}

NOINLINE static void count_request(void) {
    pthread_mutex_lock(&stats); // HOLD worker
    requests++;
    sleep(3600);
    pthread_mutex_unlock(&stats);
}

static void worker(void *arg) {
    if (healthy) sighold(SIGUSR1);
    count_request();
    sigrelse(SIGUSR1);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    signal(SIGUSR1, dump_stats);
    pthread_kill(start("worker", worker, NULL), SIGUSR1);
    return ready();
}
