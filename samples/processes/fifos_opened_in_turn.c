// Each side opens the FIFO that it reads before the one that it writes, and an open() waits for the other end.
// Anyone may open a FIFO, so this is not proven. Healthy: the child is merely slow.
// EXPECT: {"verdict": "suspected", "cycles": [], "suspects": [["parent", "child"]]}
#include "family.h"
#include <sys/stat.h>

int main(int argc, char **argv) {
    stage_family(argc, argv);
    must(!mkfifo("requests", 0600) && !mkfifo("replies", 0600));
    int child = spawn("child");
    if (child) both_ready(child);
    else child_is_set();
    if (healthy && !child) linger(), open("requests", O_WRONLY);
    int in = open(child ? "requests" : "replies", O_RDONLY); // WAIT parent child
    int out = open(child ? "replies" : "requests", O_WRONLY);
    return in < 0 || out < 0;
}
