// The parent holds a file lock and waits for any child. Its child wants the lock. Healthy: another child will exit.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}], "pattern": "own-lock"}
#include "family.h"

int main(int argc, char **argv) {
    stage_family(argc, argv);
    if (healthy && !spawn("other")) return linger(), 0;
    int jobs = open("jobs.lock", O_RDWR | O_CREAT, 0600);
    must(!flock(jobs, LOCK_EX));
    int child = spawn("child");
    if (!child) {
        close(jobs);
        child_is_set();
        return flock(open("jobs.lock", O_RDWR), LOCK_EX) < 0; // WAIT child
    }
    both_ready(child);
    must(wait(NULL) > 0); // WAIT parent
    return flock(jobs, LOCK_UN) < 0;
}
