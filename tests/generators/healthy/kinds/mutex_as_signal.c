// A thread locks a mutex twice, and another unlocks it.
// NEAR: relock
// VARY PLACE: &global | (pthread_mutex_t *)calloc(1, sizeof global) | &local
// VARY TIDY: 0 | 1
// WEIGHT: 3
static pthread_mutex_t global, *done;
static void finish(void) { pthread_mutex_unlock(done); }
static void worker(void) { later(finish); }
static void scene(void) {
    pthread_mutex_t local = PTHREAD_MUTEX_INITIALIZER;
    done = PLACE;
    pthread_mutex_lock(done);
    pthread_t thread = spawn(worker);
    ready();
    pthread_mutex_lock(done);
    if (TIDY) pthread_mutex_unlock(done);
    pthread_join(thread, NULL);
}
