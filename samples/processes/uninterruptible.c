// The child is held by the kernel, as by a dead file server: here, in a clone() that waits for a thread to end.
// Healthy: it is in an ordinary sleep.
// EXPECT: {"verdict": "blocked", "cycles": [], "pattern": "uninterruptible-sleep"}
#include "family.h"

static int never_ends(void *unused) {
    for (;;) syscall(SYS_nanosleep, &(struct timespec){3600}, NULL);
}

int main(int argc, char **argv) {
    stage_family(argc, argv);
    int child = spawn("child");
    if (child) return both_ready(child), wait(NULL) < 0;
    child_is_set();
    if (healthy) linger();
    return clone(never_ends, plenty + sizeof plenty, CLONE_VM | CLONE_SIGHAND | CLONE_THREAD | CLONE_VFORK, NULL) < 0;
}
