// Half of an inversion is in a library that the program needs. It includes no header, so it builds for any processor.
// SCAN: ["leak in flush", "order-inversion of app_lock, log_lock", "upgrade in refresh"]
typedef union { char size[48]; long align; } pthread_mutex_t;
typedef union { char size[56]; long align; } pthread_rwlock_t;
int pthread_mutex_lock(pthread_mutex_t *), pthread_mutex_unlock(pthread_mutex_t *);
int pthread_rwlock_rdlock(pthread_rwlock_t *), pthread_rwlock_wrlock(pthread_rwlock_t *);
int pthread_rwlock_unlock(pthread_rwlock_t *);
void log_write(void), log_rotate(void (*reopen)(void));

#ifdef LIBRARY
static pthread_mutex_t log_lock;

void log_write(void) {
    pthread_mutex_lock(&log_lock);
    pthread_mutex_unlock(&log_lock);
}

void log_rotate(void (*reopen)(void)) {
    pthread_mutex_lock(&log_lock);
    reopen();
    pthread_mutex_unlock(&log_lock);
}
#else
static pthread_mutex_t app_lock, disk_lock;
static pthread_rwlock_t cache_lock;
static volatile int work;

static void reopen(void) {
    pthread_mutex_lock(&app_lock);
    pthread_mutex_unlock(&app_lock);
}

__attribute__((noinline)) static void refresh(void) {
    pthread_rwlock_rdlock(&cache_lock);
    if (work) pthread_rwlock_wrlock(&cache_lock), pthread_rwlock_unlock(&cache_lock);
    pthread_rwlock_unlock(&cache_lock);
}

__attribute__((noinline)) static int flush(int kind) {
    pthread_mutex_lock(&disk_lock);
    switch (kind) {
    case 1: work = 3; break;
    case 2: log_write(); break;
    case 3: work += 8; break;
    case 4: return -1;
    case 5: work *= 5; break;
    case 6: work ^= 6; break;
    case 7: work -= 9; break;
    }
    pthread_mutex_unlock(&disk_lock);
    return 0;
}

int main(void) {
    pthread_mutex_lock(&app_lock);
    log_write();
    pthread_mutex_unlock(&app_lock);
    log_rotate(reopen);
    refresh();
    return flush(work);
}
#endif
