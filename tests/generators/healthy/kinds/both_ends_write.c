// Two processes have each filled their side of a socket pair or of two pipes. A second thread of one reads later.
// NEAR: full-pipe
// VARY CHANNEL: sockets | pipes
#include <sys/socket.h>
enum { sockets, pipes };
static char bytes[1 << 20];
static int input;
static void drain(void) {
    static char buffer[4096];
    for (long left = sizeof bytes; left;) left -= read(input, buffer, sizeof buffer);
}
static void reader(void) { later(drain); }
static void scene(void) {
    int up[2], down[2];
    if (CHANNEL == pipes ? pipe(up) || pipe(down) : socketpair(AF_UNIX, SOCK_STREAM, 0, up)) abort();
    if (CHANNEL == sockets) down[0] = up[1], down[1] = up[0];
    pid_t child = fork();
    input = child ? up[0] : down[0];
    if (child) start(reader), ready();
    if (write(child ? down[1] : up[1], bytes, sizeof bytes) != sizeof bytes) abort();
    if (!child) drain(), _exit(0);
    reap(child);
}
