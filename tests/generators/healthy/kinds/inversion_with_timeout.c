// Two mutexes in opposite orders, and one thread gives up in the end.
// NEAR: order-inversion
// VARY STEP: milliseconds | 100
static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static void forwards(void) {
    pthread_mutex_lock(&first);
    meet();
    pthread_mutex_lock(&second);
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&first);
}
static void backwards(void) {
    pthread_mutex_lock(&second);
    meet();
    for (long waited = 0; waited < milliseconds; waited += STEP) {
        struct timespec end = after(STEP);
        if (!pthread_mutex_timedlock(&first, &end)) abort();
    }
    pthread_mutex_unlock(&second);
}
static void scene(void) { expect(3), start(forwards), start(backwards), meet(), ready(); }
