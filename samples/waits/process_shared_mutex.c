// Two processes take two mutexes in shared memory in opposite orders. Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["parent", "child"]}], "blocked": [], "orphaned": []}
#include "pair.h"
#include <sys/mman.h>

struct segment { pthread_mutex_t index, data; };

int main(int argc, char **argv) {
    stage(argc, argv);
    struct segment *shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t between_processes;
    pthread_mutexattr_init(&between_processes);
    pthread_mutexattr_setpshared(&between_processes, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&shared->index, &between_processes);
    pthread_mutex_init(&shared->data, &between_processes);

    pthread_mutex_lock(&shared->index);
    if (fork_pair()) {
        pthread_mutex_lock(&shared->data); // WAIT parent
    } else {
        pthread_mutex_lock(&shared->data);
        child_holds();
        if (healthy) sleep(3600);
        pthread_mutex_lock(&shared->index); // WAIT child
    }
    pthread_mutex_unlock(&shared->data);
    pthread_mutex_unlock(&shared->index);
    return 0;
}
