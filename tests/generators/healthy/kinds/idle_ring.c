// Threads that pass a job round a ring of queues are all idle until the first job comes.
// NEAR: lost-wakeup
// VARY STAGES: 2 | 3
// VARY TAKING_WAKES: 0 | 1
// VARY COUNTS_BUSY: 0 | 1
// WEIGHT: 2
static struct queue {
    pthread_mutex_t guard;
    pthread_cond_t changed;
    int jobs, busy;
} queues[STAGES];
static int stages;
static void put(struct queue *queue) {
    pthread_mutex_lock(&queue->guard);
    queue->jobs++;
    pthread_cond_broadcast(&queue->changed);
    pthread_mutex_unlock(&queue->guard);
}
static void stage(void) {
    int index = __sync_fetch_and_add(&stages, 1);
    struct queue *own = &queues[index];
    for (int lap = 0; lap < 3; lap++) {
        pthread_mutex_lock(&own->guard);
        while (!own->jobs) pthread_cond_wait(&own->changed, &own->guard);
        own->jobs--, own->busy++;
        if (TAKING_WAKES) pthread_cond_broadcast(&own->changed);
        pthread_mutex_unlock(&own->guard);
        put(&queues[(index + 1) % STAGES]);
        if (!COUNTS_BUSY) continue;
        pthread_mutex_lock(&own->guard);
        own->busy--;
        pthread_cond_broadcast(&own->changed);
        pthread_mutex_unlock(&own->guard);
    }
}
static void first_job(void) { put(queues); }
static void scene(void) {
    for (int i = 0; i < STAGES; i++) start(stage);
    ready();
    later(first_job);
}
