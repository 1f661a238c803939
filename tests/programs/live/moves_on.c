// Two threads wait, for a mutex and for a semaphore. After a line of input they get them, and go to sleep elsewhere.
#include "../../../samples/stage.h"

static pthread_mutex_t table = PTHREAD_MUTEX_INITIALIZER;
static sem_t job;
static pthread_barrier_t moved;

static NOINLINE void rest(void) {
    volatile char scribble[4096];
    for (unsigned at = 0; at < sizeof scribble; at++) scribble[at] = 0x55;
    pthread_barrier_wait(&moved);
    idle();
}

static NOINLINE void look_up(void) {
    pthread_mutex_lock(&table);
    pthread_mutex_unlock(&table);
}

static NOINLINE void take_job(void) {
    while (sem_wait(&job)) {}
}

static void client(void *arg) { look_up(), rest(); }
static void worker(void *arg) { take_job(), rest(); }

int main(int argc, char **argv) {
    stage(argc, argv);
    sem_init(&job, 0, 0);
    pthread_barrier_init(&moved, NULL, 3);
    pthread_mutex_lock(&table);
    start("client", client, NULL);
    start("worker", worker, NULL);
    announce();
    getchar();
    pthread_mutex_unlock(&table);
    sem_post(&job);
    pthread_barrier_wait(&moved);
    announce();
    idle();
}
