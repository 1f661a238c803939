// The thread that locked a mutex has exited, and another unlocks it.
// NEAR: dead-owner
static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static void shut(void) { pthread_mutex_lock(&gate); }
static void open_gate(void) { pthread_mutex_unlock(&gate); }
static void keeper(void) { later(open_gate); }
static void scene(void) {
    pthread_join(spawn(shut), NULL);
    start(keeper);
    ready();
    pthread_mutex_lock(&gate);
    pthread_mutex_unlock(&gate);
}
