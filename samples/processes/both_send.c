// Both ends of a connection send more than it takes, before either reads. Forms: tcp; receive, where both wait to
// receive; timeout, with SO_SNDTIMEO and SO_RCVTIMEO. Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "child"]}]}
#include "family.h"
#include <netinet/in.h>

static void connect_on_loopback(int ends[2]) {
    struct sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0), small = 4096;
    ends[0] = socket(AF_INET, SOCK_STREAM, 0);
    for (int i = 0; i < 4; i++) // fixed buffers, which the kernel does not grow while they are looked at
        setsockopt(i & 1 ? listener : ends[0], SOL_SOCKET, i & 2 ? SO_SNDBUF : SO_RCVBUF, &small, sizeof small);
    must(!bind(listener, (void *)&address, size) && !listen(listener, 1));
    must(!getsockname(listener, (void *)&address, &size) && !connect(ends[0], (void *)&address, size));
    ends[1] = accept(listener, NULL, NULL);
    close(listener);
}

int main(int argc, char **argv) {
    int ends[2];
    stage_family(argc, argv);
    if (asked("tcp")) connect_on_loopback(ends);
    else must(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    for (int i = 0; i < 2 && asked("timeout"); i++)
        setsockopt(ends[1], SOL_SOCKET, i ? SO_SNDTIMEO : SO_RCVTIMEO, &(struct timeval){3600}, sizeof(struct timeval));
    int child = spawn("child"), mine = ends[!child];
    close(ends[!!child]);
    if (child) both_ready(child);
    else child_is_set();
    if (healthy && !child) linger();
    if (!asked("receive")) must(send(mine, plenty, sizeof plenty, 0) > 0); // WAIT parent child
    return recv(mine, plenty, sizeof plenty, 0) < 0;
}
