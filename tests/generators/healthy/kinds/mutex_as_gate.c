// The owner of a mutex joins a thread that waits for it, and a third unlocks it.
// NEAR: wait-while-holding
static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static void pass(void) { pthread_mutex_lock(&gate), pthread_mutex_unlock(&gate); }
static void open_gate(void) { pthread_mutex_unlock(&gate); }
static void keeper(void) { later(open_gate); }
static void scene(void) {
    pthread_mutex_lock(&gate);
    start(keeper);
    pthread_t thread = spawn(pass);
    ready();
    pthread_join(thread, NULL);
}
