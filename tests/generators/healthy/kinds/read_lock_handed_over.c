// A thread takes a read lock for another to release, and then asks to write.
// NEAR: upgrade
// WEIGHT: 2
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static void finish(void) { pthread_rwlock_unlock(&table); }
static void worker(void) { later(finish); }
static void scene(void) {
    pthread_rwlock_rdlock(&table);
    start(worker);
    ready();
    pthread_rwlock_wrlock(&table);
    pthread_rwlock_unlock(&table);
}
