// Threads wait for a slow pthread_once(), one of them with a lock that the initialiser has finished with.
// NEAR: wait-while-holding
static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_mutex_t registry = PTHREAD_MUTEX_INITIALIZER;
static void initialise(void) {
    pthread_mutex_lock(&registry);
    pthread_mutex_unlock(&registry);
    meet();
    linger();
}
static void use(void) { pthread_once(&once, initialise); }
static void scene(void) {
    expect(2), start(use), meet(), start(use), ready();
    pthread_mutex_lock(&registry);
    use();
    pthread_mutex_unlock(&registry);
}
