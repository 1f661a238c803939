// A thread gives up its read lock before it asks to write, and waits for a slow reader.
// NEAR: upgrade
// VARY RELEASE: pthread_rwlock_unlock | release | releaser
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static NOINLINE int release(pthread_rwlock_t *lock) { return sink++, pthread_rwlock_unlock(lock); }
static int (*volatile releaser)(pthread_rwlock_t *) = release;
static void slow_reader(void) {
    pthread_rwlock_rdlock(&table);
    meet();
    linger();
    RELEASE(&table);
}
static void scene(void) {
    expect(2), start(slow_reader), meet();
    pthread_rwlock_rdlock(&table);
    ready();
    RELEASE(&table);
    pthread_rwlock_wrlock(&table);
    pthread_rwlock_unlock(&table);
}
