// The parent holds a process-shared lock over fork, and the child waits its turn.
// NEAR: fork
// VARY TAKE: pthread_rwlock_rdlock(&shared->rwlock) | pthread_rwlock_wrlock(&shared->rwlock) | pthread_mutex_lock(&shared->mutex)
// VARY FORK: fork | fork_in_helper
// WEIGHT: 2
static struct shared {
    pthread_rwlock_t rwlock;
    pthread_mutex_t mutex;
} *shared;
static NOINLINE pid_t fork_in_helper(void) {
    pid_t child = fork();
    if (child < 0) abort();
    return child;
}
static void scene(void) {
    pthread_rwlockattr_t for_rwlock;
    pthread_mutexattr_t for_mutex;
    shared = (struct shared *)shared_memory();
    pthread_rwlockattr_init(&for_rwlock), pthread_rwlockattr_setpshared(&for_rwlock, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_init(&for_mutex), pthread_mutexattr_setpshared(&for_mutex, PTHREAD_PROCESS_SHARED);
    pthread_rwlock_init(&shared->rwlock, &for_rwlock), pthread_mutex_init(&shared->mutex, &for_mutex);
    TAKE;
    int has_mutex = pthread_mutex_trylock(&shared->mutex);
    if (!has_mutex) pthread_mutex_unlock(&shared->mutex);
    pid_t child = FORK();
    if (!child) {
        ready();
        pthread_mutex_lock(&shared->mutex), pthread_mutex_unlock(&shared->mutex);
        pthread_rwlock_wrlock(&shared->rwlock), pthread_rwlock_unlock(&shared->rwlock);
        _exit(0);
    }
    linger();
    has_mutex ? pthread_mutex_unlock(&shared->mutex) : pthread_rwlock_unlock(&shared->rwlock);
    reap(child);
}
