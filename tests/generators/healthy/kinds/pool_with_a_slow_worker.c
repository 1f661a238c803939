// All but one worker of a pool wait for tasks that they queued. The last is slow, and then runs those.
// NEAR: pool-starvation
// VARY WORKERS: 2 | 3
// VARY SPARE: in_pool | in_pool | started_later
// WEIGHT: 2
enum { in_pool, started_later };
static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t queued = PTHREAD_COND_INITIALIZER;
static struct task {
    void (*run)(sem_t *);
    sem_t *done;
} tasks[32];
static int head, tail;
static void submit(void (*run)(sem_t *), sem_t *done) {
    pthread_mutex_lock(&guard);
    tasks[tail].run = run, tasks[tail++].done = done;
    pthread_cond_signal(&queued);
    pthread_mutex_unlock(&guard);
}
static void worker(void) {
    for (;;) {
        pthread_mutex_lock(&guard);
        while (head == tail) pthread_cond_wait(&queued, &guard);
        struct task task = tasks[head++];
        pthread_mutex_unlock(&guard);
        task.run(task.done);
    }
}
static void leaf(sem_t *done) { sem_post(done); }
static void slow(sem_t *done) { meet(), linger(), sem_post(done); }
static void split(sem_t *done) {
    sem_t part;
    sem_init(&part, 0, 0);
    meet();
    submit(leaf, &part);
    semaphore_take(&part);
    sem_post(done);
}
static void scene(void) {
    static sem_t done;
    sem_init(&done, 0, 0), expect(WORKERS + 1);
    for (int i = 0; i < WORKERS; i++) spawn(worker), submit(i || SPARE != in_pool ? split : slow, &done);
    meet(), ready();
    if (SPARE == started_later) linger(), spawn(worker);
    for (int i = 0; i < WORKERS; i++) semaphore_take(&done);
}
