// The parent holds a process-shared read lock over fork, and the child waits for its turn to write.
// EXPECT: {"verdict": ["blocked", "suspected"], "cycles": []}
#include "../stage.h"
#include <sys/mman.h>
#include <sys/wait.h>
#ifndef SECONDS
#define SECONDS 600 // after which it exits with 0
#endif

int main(void) {
    pthread_rwlock_t *table = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_rwlockattr_t shared;
    pthread_rwlockattr_init(&shared);
    pthread_rwlockattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
    pthread_rwlock_init(table, &shared);
    pthread_rwlock_rdlock(table);
    if (fork() == 0) {
        announce();
        pthread_rwlock_wrlock(table);
        return pthread_rwlock_unlock(table);
    }
    sleep(SECONDS);
    pthread_rwlock_unlock(table);
    wait(NULL);
}
