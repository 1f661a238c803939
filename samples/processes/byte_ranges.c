// Two processes lock two ranges of a file in opposite orders, with open file description locks, for which the kernel
// detects no deadlock. Healthy: the range that the child wants is a third process's, beside the parent's.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}], "pattern": "order-inversion"}
#include "family.h"

static NOINLINE void lock_record(int table, int record) {
    must(!fcntl(table, F_OFD_SETLKW, &(struct flock){F_WRLCK, SEEK_SET, 100 * record, 100})); // WAIT parent child
}

static int open_table(void) { return open("table", O_RDWR | O_CREAT, 0600); }

int main(int argc, char **argv) {
    stage_family(argc, argv);
    int table = open_table();
    lock_record(table, 2);
    if (!spawn("bystander")) return linger(), 0;
    close(table);
    lock_record(table = open_table(), 0);
    int child = spawn("child");
    if (child) {
        both_ready(child);
    } else {
        close(table);
        lock_record(table = open_table(), 1);
        child_is_set();
    }
    lock_record(table, child ? 1 : healthy ? 2 : 0);
    return 0;
}
