// Two processes take two System V semaphores in opposite orders. Form "killed": the child dies with its one.
// Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}]}
#include "family.h"
#include <sys/sem.h>

static int set;

static NOINLINE void change(int index, int by) {
    while (semop(set, &(struct sembuf){index, by, 0}, 1)) must(errno == EINTR); // WAIT parent child
}

int main(int argc, char **argv) {
    stage_family(argc, argv);
    unshare(CLONE_NEWIPC); // where that is allowed, the set goes when the processes do
    set = semget(IPC_PRIVATE, 2, 0600);
    must(!semctl(set, 0, SETALL, (unsigned short[]){1, 1}));
    change(0, -1);
    int child = spawn("child");
    if (!child) {
        change(1, -1);
        child_is_set();
        if (asked("killed")) raise(SIGKILL);
        if (healthy) linger();
    } else {
        if (asked("killed")) wait(NULL);
        both_ready(child);
    }
    change(!!child, -1);
    change(0, 1), change(1, 1);
    return 0;
}
