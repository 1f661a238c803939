// The holder of a mutex waits for a semaphore, which a timer's handler posts.
// NEAR: wait-while-holding
static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static sem_t ticks;
static void on_alarm(int signal) { sem_post(&ticks); }
static void worker(void) {
    pthread_mutex_lock(&state);
    sem_post(&ticks);
    pthread_mutex_unlock(&state);
}
static void scene(void) {
    sem_init(&ticks, 0, 0);
    set_alarm(on_alarm);
    pthread_mutex_lock(&state);
    start(worker), ready();
    semaphore_take(&ticks);
    pthread_mutex_unlock(&state);
}
