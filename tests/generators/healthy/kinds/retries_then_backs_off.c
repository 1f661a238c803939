// Two locks in opposite orders. One thread only tries its second, and in the end lets go of its first.
// NEAR: order-inversion
// VARY LOCK: mutex | mutex | rwlock | semaphore | flag | futex | spin
// VARY GIVES_UP: ++tries > milliseconds / 10 | now() > end | time_is_up | (++tries % 16 == 0 && time_is_up) | access("stop", F_OK) == 0
// WEIGHT: 2
static lock_t first, second;
static void forwards(void) {
    lock_take(&first);
    meet();
    lock_take(&second);
    lock_give(&second);
    lock_give(&first);
}
static void backwards(void) {
    long tries = 0, end = now() + milliseconds;
    lock_take(&second);
    meet();
    while (!(lock_try(&first))) {
        if (GIVES_UP) return (void)lock_give(&second);
        usleep(10000);
    }
    abort();
}
static void scene(void) {
    lock_init(&first), lock_init(&second);
    expect(3), start(forwards), start(backwards), meet(), ready();
    raise_flag();
    close(creat("stop", 0600));
}
