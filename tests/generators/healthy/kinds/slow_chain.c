// Locks in one order, with a slow thread at the end of the chain.
// NEAR: order-inversion
// VARY LOCK: mutex | recursive | rwlock | semaphore | flag | futex | spin
// VARY LENGTH: 1 | 2 | 4
// WEIGHT: 2
static lock_t locks[LENGTH + 1];
static int next;
static void link_in_chain(void) {
    int own = __sync_fetch_and_add(&next, 1);
    lock_take(&locks[own]);
    meet();
    if (own == LENGTH) linger();
    else lock_take(&locks[own + 1]), lock_give(&locks[own + 1]);
    lock_give(&locks[own]);
}
static void scene(void) {
    expect(LENGTH + 2);
    for (int i = 0; i <= LENGTH; i++) lock_init(&locks[i]);
    for (int i = 0; i <= LENGTH; i++) start(link_in_chain);
    meet(), ready();
}
