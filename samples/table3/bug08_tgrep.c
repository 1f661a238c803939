// After tgrep: the dispatcher and a searcher take work_q_lk and running_lk in opposite orders.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "rwlock", "threads": ["dispatcher", "searcher"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t work_q_lk = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t running_lk = PTHREAD_RWLOCK_INITIALIZER;
static volatile int queued = 1, running, finished;

static void dispatcher(void *arg) {
    pthread_rwlock_wrlock(&work_q_lk); // HOLD dispatcher
    meet();
    pthread_rwlock_wrlock(&running_lk); // WAIT dispatcher
    queued--, running++;
    pthread_rwlock_unlock(&running_lk);
    pthread_rwlock_unlock(&work_q_lk);
}

static void searcher(void *arg) {
    pthread_rwlock_rdlock(&running_lk); // HOLD searcher
    meet();
    pthread_rwlock_rdlock(&work_q_lk); // WAIT searcher
    finished = !running && !queued;
    pthread_rwlock_unlock(&work_q_lk);
    pthread_rwlock_unlock(&running_lk);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("dispatcher", dispatcher, NULL);
    start("searcher", searcher, NULL);
    return ready();
}
