// One function takes a lock and returns, its thread waits for an event, and another function releases the lock.
// NEAR: leak
// VARY LOCK: mutex | recursive | rwlock
static lock_t transaction;
static volatile int depth;
static NOINLINE int begin(void) {
    lock_take(&transaction);
    if (depth++ > 9) return lock_give(&transaction), -1;
    return 0;
}
static void commit(void) { lock_give(&transaction); }
static void visit(void) { lock_take(&transaction), lock_give(&transaction); }
static void scene(void) {
    lock_init(&transaction);
    if (begin()) abort();
    start(visit), ready();
    linger();
    commit();
}
