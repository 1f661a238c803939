// Each joiner waits for its worker's signal, and joins it with the mutex still held. Only the last worker takes that
// mutex again afterwards.
// PREDICT: {"again": "wait"}
// DROP: ["signalled", "signalled", "signalled"]
#include "turns.h"

struct job {
    pthread_mutex_t mutex;
    pthread_cond_t finished;
    int done, progress;
};

static void inside(void *arg) {
    struct job *job = arg;
    LOCK(job->mutex);
    job->done = 1;
    pthread_cond_signal(&job->finished);
    UNLOCK(job->mutex);
}

static void after_unlock(void *arg) {
    struct job *job = arg;
    LOCK(job->mutex);
    job->done = 1;
    UNLOCK(job->mutex);
    pthread_cond_broadcast(&job->finished);
}

static void again(void *arg) {
    struct job *job = arg;
    LOCK(job->mutex);
    job->done = 1;
    pthread_cond_signal(&job->finished);
    UNLOCK(job->mutex);
    LOCK(job->mutex); // WAIT again
    job->progress++;
    UNLOCK(job->mutex);
}

static NOINLINE void see_through(struct job *job, void (*work)(void *)) {
    LOCK(job->mutex);
    struct actor *worker = launch("worker", work, job);
    while (!job->done) pthread_cond_wait(&job->finished, &job->mutex);
    pthread_join(worker->thread, NULL);
    UNLOCK(job->mutex);
}

int main(void) {
    static struct job jobs[3];
    see_through(&jobs[0], inside);
    see_through(&jobs[1], after_unlock);

    struct job *job = &jobs[2];
    LOCK(job->mutex);
    struct actor *worker = launch("again", again, job);
    while (!job->done) pthread_cond_wait(&job->finished, &job->mutex);
    UNLOCK(job->mutex);
    after(worker);
    LOCK(job->mutex); // HOLD again
    pthread_join(worker->thread, NULL); // WAIT again
    UNLOCK(job->mutex);
}
