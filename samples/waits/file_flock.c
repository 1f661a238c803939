// Two processes flock() two files in opposite orders. Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}], "blocked": [], "orphaned": []}
#include "pair.h"
#include <sys/file.h>

static void lock_file(const char *path) {
    if (flock(open(path, O_RDWR | O_CREAT, 0600), LOCK_EX)) abort(); // WAIT parent child
}

int main(int argc, char **argv) {
    stage(argc, argv);
    int spool = open("spool.lock", O_RDWR | O_CREAT, 0600);
    flock(spool, LOCK_EX);
    if (fork_pair()) {
        lock_file("index.lock");
    } else {
        close(spool);
        lock_file("index.lock");
        child_holds();
        if (healthy) sleep(3600);
        lock_file("spool.lock");
    }
    return 0;
}
