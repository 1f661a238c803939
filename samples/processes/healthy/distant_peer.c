// A client waits for a peer that is no socket of this host. It is made up with TCP_REPAIR, in a network namespace of
// its own, so no packet is ever sent. That needs root.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../family.h"
#include <arpa/inet.h>
#include <net/if.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>

int main(int argc, char **argv) {
    struct sockaddr_in peer = {AF_INET, htons(5432), {inet_addr("127.0.0.77")}};
    stage_family(argc, argv);
    must(!unshare(CLONE_NEWNET));
    int client = socket(AF_INET, SOCK_STREAM, 0);
    must(!ioctl(client, SIOCSIFFLAGS, &(struct ifreq){.ifr_name = "lo", .ifr_flags = IFF_UP}));
    must(!setsockopt(client, IPPROTO_TCP, TCP_REPAIR, &(int){TCP_REPAIR_ON}, sizeof(int)));
    must(!connect(client, (void *)&peer, sizeof peer));
    must(!setsockopt(client, IPPROTO_TCP, TCP_REPAIR, &(int){TCP_REPAIR_OFF_NO_WP}, sizeof(int)));
    announce();
    return recv(client, plenty, 1, 0) < 0;
}
