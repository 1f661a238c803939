// The parent holds a shared mutex and wants to write; the child reads, and wants the mutex. Form "killed": the child
// dies while it reads. Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["parent", "child"]}]}
#include "family.h"

static struct {
    pthread_rwlock_t entries;
    pthread_mutex_t statistics;
} *cache;

static NOINLINE void fetch(void) {
    pthread_rwlock_rdlock(&cache->entries); // HOLD child
    child_is_set();
    if (asked("killed")) raise(SIGKILL);
    if (healthy) linger();
    pthread_mutex_lock(&cache->statistics); // WAIT child
    pthread_mutex_unlock(&cache->statistics);
    pthread_rwlock_unlock(&cache->entries);
}

int main(int argc, char **argv) {
    pthread_rwlockattr_t for_rwlock;
    pthread_mutexattr_t for_mutex;
    stage_family(argc, argv);
    cache = shared_page();
    pthread_rwlockattr_init(&for_rwlock), pthread_rwlockattr_setpshared(&for_rwlock, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_init(&for_mutex), pthread_mutexattr_setpshared(&for_mutex, PTHREAD_PROCESS_SHARED);
    pthread_rwlock_init(&cache->entries, &for_rwlock), pthread_mutex_init(&cache->statistics, &for_mutex);
    pthread_mutex_lock(&cache->statistics); // HOLD parent
    int child = spawn("child");
    if (!child) fetch(), _exit(0);
    if (asked("killed")) wait(NULL);
    both_ready(child);
    pthread_rwlock_wrlock(&cache->entries); // WAIT parent
    pthread_rwlock_unlock(&cache->entries);
    pthread_mutex_unlock(&cache->statistics);
    return 0;
}
