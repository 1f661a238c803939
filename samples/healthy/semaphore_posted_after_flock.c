// "consumer" holds a mutex and waits for a semaphore that "producer" would post under that mutex. It looks like a cycle,
// but "main" posts too, as soon as a healthy process lets go of a file lock.
// EXPECT: {"verdict": ["blocked", "suspected"], "cycles": []}
#include "../stage.h"
#include <sys/file.h>

static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER;
static sem_t items;

static void consumer(void *arg) {
    pthread_mutex_lock(&queue);
    sem_wait(&items);
    pthread_mutex_unlock(&queue);
}

static void producer(void *arg) {
    pthread_mutex_lock(&queue);
    sem_post(&items);
    pthread_mutex_unlock(&queue);
}

int main(int argc, char **argv) {
    int job = open("job.lock", O_RDWR | O_CREAT, 0600);
    flock(job, LOCK_EX);
    if (fork() == 0) return sleep(600);
    close(job);
    stage(argc, argv);
    sem_init(&items, 0, 0);
    start("consumer", consumer, NULL);
    pthread_t last = start("producer", producer, NULL);
    announce();
    flock(open("job.lock", O_RDWR), LOCK_EX);
    sem_post(&items);
    return pthread_join(last, NULL);
}
