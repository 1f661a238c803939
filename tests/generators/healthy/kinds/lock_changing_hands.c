// Threads take two locks in turn, all the time, and the memory of one is initialised again between rounds.
// NEAR: corrupt-lock
// VARY LOCK: mutex | rwlock | semaphore | flag | futex
static lock_t outer, inner;
static void churn(void) {
    while (!time_is_up) {
        lock_take(&outer);
        lock_init(&inner);
        lock_take(&inner);
        usleep(3000);
        lock_give(&inner);
        lock_give(&outer);
        usleep(100);
    }
}
static void scene(void) { lock_init(&outer), start(churn), start(churn), start(churn), ready(), raise_flag(); }
