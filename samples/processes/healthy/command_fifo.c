// A daemon waits for commands on a FIFO, which it keeps open for writing too. Form "open": it waits in open().
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../family.h"
#include <sys/stat.h>

int main(int argc, char **argv) {
    stage_family(argc, argv);
    must(!mkfifo("commands", 0600));
    int child = spawn("child");
    if (child) return both_ready(child), wait(NULL) < 0;
    child_is_set();
    return read(open("commands", asked("open") ? O_RDONLY : O_RDWR), plenty, 1) < 0;
}
