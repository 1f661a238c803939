// Each worker of a pool waits, on a condition variable, for a task that it queued behind more tasks like its own.
// A second pool runs the same code, and is only slow. Healthy: so is one worker of the first.
// EXPECT: {"verdict": "suspected", "cycles": [], "pattern": "pool-starvation"}
#include "../stage.h"

struct pool {
    pthread_mutex_t guard;
    pthread_cond_t queued;
    struct task {
        void (*run)(void *);
        void *arg;
    } tasks[32];
    int head, tail;
};
struct latch {
    pthread_mutex_t guard;
    pthread_cond_t opened;
    bool open;
};
static struct pool requests, backups;

static void submit(struct pool *pool, void (*run)(void *), void *arg) {
    pthread_mutex_lock(&pool->guard);
    pool->tasks[pool->tail++] = (struct task){run, arg};
    pthread_cond_signal(&pool->queued);
    pthread_mutex_unlock(&pool->guard);
}

static NOINLINE void run_one(struct pool *pool) {
    pthread_mutex_lock(&pool->guard);
    while (pool->head == pool->tail) pthread_cond_wait(&pool->queued, &pool->guard);
    struct task task = pool->tasks[pool->head++];
    pthread_mutex_unlock(&pool->guard);
    task.run(task.arg);
}

static void worker(void *pool) {
    for (;;) run_one(pool);
}

static void open_latch(void *arg) {
    struct latch *latch = arg;
    pthread_mutex_lock(&latch->guard);
    latch->open = true;
    pthread_cond_signal(&latch->opened);
    pthread_mutex_unlock(&latch->guard);
}

static void split(void *arg) {
    struct latch done = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};
    submit(&requests, open_latch, &done);
    pthread_mutex_lock(&done.guard);
    while (!done.open) pthread_cond_wait(&done.opened, &done.guard); // WAIT worker-1 worker-2
    pthread_mutex_unlock(&done.guard);
}

static void slow(void *arg) { sleep(3600); }

int main(int argc, char **argv) {
    stage(argc, argv);
    submit(&backups, slow, NULL);
    submit(&requests, healthy ? slow : split, NULL);
    for (int i = 0; i < 4; i++) submit(&requests, split, NULL);
    start("backup", worker, &backups);
    start("worker-1", worker, &requests);
    start("worker-2", worker, &requests);
    return ready();
}
