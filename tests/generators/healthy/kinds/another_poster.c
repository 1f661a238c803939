// The consumer holds the mutex that one producer needs, but a second producer posts without it.
// NEAR: wait-while-holding
static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER;
static sem_t items;
static void post(void) { sem_post(&items); }
static void consumer(void) {
    pthread_mutex_lock(&queue);
    meet();
    semaphore_take(&items);
    pthread_mutex_unlock(&queue);
}
static void producer(void) {
    meet();
    pthread_mutex_lock(&queue);
    post();
    pthread_mutex_unlock(&queue);
}
static void scene(void) {
    sem_init(&items, 0, 0);
    expect(3), start(consumer), start(producer), meet(), ready();
    later(post);
}
