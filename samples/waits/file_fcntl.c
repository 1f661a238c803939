// One process has a record lock and wants a flock(); the other the reverse. The kernel refuses a cycle of
// record locks alone, but does not see this one. Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}], "blocked": [], "orphaned": []}
#include "pair.h"
#include <sys/file.h>

int main(int argc, char **argv) {
    stage(argc, argv);
    struct flock header = {.l_type = F_WRLCK, .l_start = 0, .l_len = 100};
    int database = open("data.db", O_RDWR | O_CREAT, 0600);
    fcntl(database, F_SETLKW, &header);
    int child = fork_pair();
    int journal = open("journal.lock", O_RDWR | O_CREAT, 0600);
    if (flock(journal, LOCK_EX)) abort(); // WAIT parent
    if (child) return 0;
    child_holds();
    if (healthy) sleep(3600);
    if (fcntl(database, F_SETLKW, &header)) abort(); // WAIT child
    return 0;
}
