// Two readers take two rwlocks in opposite orders, and writers queue behind them.
// NEAR: order-inversion
// VARY LOCK_COUNT: 1 | 2
static pthread_rwlock_t locks[2] = {PTHREAD_RWLOCK_INITIALIZER, PTHREAD_RWLOCK_INITIALIZER};
static int readers, writers;
static void reader(void) {
    int own = __sync_fetch_and_add(&readers, 1) % LOCK_COUNT, other = (own + 1) % LOCK_COUNT;
    pthread_rwlock_rdlock(&locks[own]);
    pthread_rwlock_rdlock(&locks[other]);
    meet();
    linger();
    pthread_rwlock_unlock(&locks[other]);
    pthread_rwlock_unlock(&locks[own]);
}
static void writer(void) {
    pthread_rwlock_t *lock = &locks[__sync_fetch_and_add(&writers, 1)];
    pthread_rwlock_wrlock(lock);
    pthread_rwlock_unlock(lock);
}
static void scene(void) { expect(3), start(reader), start(reader), meet(), start(writer), start(writer), ready(); }
