// A signalled waiter must take its mutex back from the signaller, which now wants a lock that the waiter
// kept while it slept. Healthy: the signaller lets go of the mutex first.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["consumer", "producer"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t batch = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static volatile int items, batches;

static void consumer(void *arg) {
    pthread_mutex_lock(&batch); // HOLD consumer
    pthread_mutex_lock(&queue);
    while (!items) pthread_cond_wait(&filled, &queue); // WAIT consumer
    items--;
    pthread_mutex_unlock(&queue);
    pthread_mutex_unlock(&batch);
}

static void producer(void *arg) {
    pthread_mutex_lock(&queue); // HOLD producer
    items++;
    pthread_cond_signal(&filled);
    if (healthy) pthread_mutex_unlock(&queue);
    pthread_mutex_lock(&batch); // WAIT producer
    batches++;
    pthread_mutex_unlock(&batch);
    if (!healthy) pthread_mutex_unlock(&queue);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("consumer", consumer, NULL);
    start("producer", producer, NULL);
    return ready();
}
