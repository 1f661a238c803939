// Two processes take two semaphores in shared memory, as locks, in opposite orders. Form "killed": the child dies
// with its one. Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}]}
#include "family.h"

int main(int argc, char **argv) {
    stage_family(argc, argv);
    sem_t *locks = shared_page();
    sem_init(&locks[0], 1, 1), sem_init(&locks[1], 1, 1);
    sem_wait(&locks[0]);
    int child = spawn("child");
    if (!child) sem_wait(&locks[1]), child_is_set();
    if (asked("killed")) child ? wait(NULL) : raise(SIGKILL);
    if (child) both_ready(child);
    if (healthy && !child) linger();
    sem_wait(&locks[!!child]); // WAIT parent child
    sem_post(&locks[0]), sem_post(&locks[1]);
    return 0;
}
