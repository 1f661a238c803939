// Not a bug: workers wait on a condition variable and a semaphore, main joins one, and a listener waits for input.
// EXPECT: {"verdict": "clear", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t work = PTHREAD_COND_INITIALIZER;
static sem_t uploads;
static int jobs;

static void worker(void *arg) {
    pthread_mutex_lock(&queue);
    for (;; jobs--)
        while (!jobs) pthread_cond_wait(&work, &queue);
}

static void uploader(void *arg) {
    while (!sem_wait(&uploads)) puts("uploaded");
}

static void listener(void *arg) {
    for (char request; read(*(int *)arg, &request, 1) == 1; sem_post(&uploads)) {
        pthread_mutex_lock(&queue);
        jobs++;
        pthread_cond_signal(&work);
        pthread_mutex_unlock(&queue);
    }
}

int main(int argc, char **argv) {
    stage(argc, argv);
    int requests[2];
    if (pipe(requests)) return 1;
    sem_init(&uploads, 0, 0);
    for (int i = 0; i < 8; i++) start("worker", worker, NULL);
    start("listener", listener, requests);
    pthread_t last = start("uploader", uploader, NULL);
    announce();
    return pthread_join(last, NULL);
}
