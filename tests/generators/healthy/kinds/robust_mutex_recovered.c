// The owner of a robust mutex has exited. The next owner is slow to make it consistent.
// NEAR: dead-owner
static pthread_mutex_t state;
static void abandon(void) { pthread_mutex_lock(&state); }
static void visit(void) { pthread_mutex_lock(&state), pthread_mutex_unlock(&state); }
static void scene(void) {
    pthread_mutexattr_t robust;
    pthread_mutexattr_init(&robust), pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&state, &robust);
    pthread_join(spawn(abandon), NULL);
    if (pthread_mutex_lock(&state) != EOWNERDEAD) abort();
    start(visit), ready();
    linger();
    pthread_mutex_consistent(&state);
    pthread_mutex_unlock(&state);
}
