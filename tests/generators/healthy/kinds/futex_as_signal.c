// A thread takes a lock of the program's own making twice, and another releases it.
// NEAR: relock
// VARY LOCK: futex | semaphore | flag | spin
// WEIGHT: 2
static lock_t done;
static void finish(void) { lock_give(&done); }
static void worker(void) { later(finish); }
static void scene(void) {
    lock_init(&done);
    lock_take(&done);
    start(worker);
    ready();
    lock_take(&done);
    lock_give(&done);
}
