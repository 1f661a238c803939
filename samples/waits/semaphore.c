// A consumer waits on a semaphore with the mutex held that the producer needs before it posts. Any other
// thread could post too, so the cycle is not proven. Healthy: the consumer waits first and locks afterwards.
// EXPECT: {"verdict": "suspected", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t buffer = PTHREAD_MUTEX_INITIALIZER;
static sem_t filled;
static volatile int items;

static void consumer(void *arg) {
    while (healthy) sem_wait(&filled);
    pthread_mutex_lock(&buffer); // HOLD consumer
    sem_wait(&filled); // WAIT consumer
    items--;
    pthread_mutex_unlock(&buffer);
}

static void producer(void *arg) {
    pthread_mutex_lock(&buffer); // WAIT producer
    items++;
    pthread_mutex_unlock(&buffer);
    sem_post(&filled);
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    sem_init(&filled, 0, 0);
    start("consumer", consumer, NULL);
    start("producer", producer, NULL);
    return ready();
}
