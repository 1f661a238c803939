// A condition wait gives up only one hold of a recursive mutex, so the producer can never get in to signal it.
// Healthy: the consumer holds it once.
// EXPECT: {"verdict": "suspected", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t queue = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_cond_t filled;

static void consumer(void *arg) {
    if (!healthy) pthread_mutex_lock(&queue); // HOLD consumer
    pthread_mutex_lock(&queue);
    meet();
    for (;;) pthread_cond_wait(&filled, &queue);
}

static void producer(void *arg) {
    meet();
    pthread_mutex_lock(&queue); // WAIT producer
    pthread_cond_signal(&filled);
    pthread_mutex_unlock(&queue);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("consumer", consumer, NULL);
    start("producer", producer, NULL);
    return ready();
}
