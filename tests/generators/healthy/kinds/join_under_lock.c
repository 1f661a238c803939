// The holder of a lock joins a slow thread, which has finished with that lock.
// NEAR: wait-while-holding
// VARY LOCK: mutex | rwlock | semaphore | flag | futex
static lock_t state;
static void visit(void) { lock_take(&state), lock_give(&state); }
static void slow(void) { visit(), meet(), linger(); }
static void scene(void) {
    lock_init(&state), expect(2);
    pthread_t thread = spawn(slow);
    meet();
    lock_take(&state);
    start(visit), ready();
    pthread_join(thread, NULL);
    lock_give(&state);
}
