// The child of vfork shares its parent's memory, and waits for a lock that a slow thread of the parent holds.
// NEAR: fork
// VARY TAKE: pthread_mutex_lock(&mutex) | pthread_rwlock_rdlock(&rwlock) | pthread_rwlock_wrlock(&rwlock)
// ONLY: glibc
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static void slow(void) {
    TAKE;
    int has_mutex = pthread_mutex_trylock(&mutex);
    if (!has_mutex) pthread_mutex_unlock(&mutex);
    meet();
    linger();
    has_mutex ? pthread_mutex_unlock(&mutex) : pthread_rwlock_unlock(&rwlock);
}
static NOINLINE void visit(void) {
    ready();
    pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex);
    pthread_rwlock_wrlock(&rwlock), pthread_rwlock_unlock(&rwlock);
}
static void scene(void) {
    expect(2), start(slow), meet();
    pid_t child = vfork();
    if (!child) visit(), _exit(0);
    reap(child);
}
