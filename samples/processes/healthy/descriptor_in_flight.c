// As in output_not_drained.c, but the parent has sent the read end to a process that has yet to receive it.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../family.h"

int main(int argc, char **argv) {
    int post[2], output[2];
    struct {
        struct cmsghdr header;
        int descriptor;
    } control = {{CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    struct msghdr message = {NULL, 0, &(struct iovec){plenty, 1}, 1, &control, sizeof control};
    stage_family(argc, argv);
    must(!socketpair(AF_UNIX, SOCK_STREAM, 0, post));
    if (!spawn("collector")) {
        linger();
        must(recvmsg(post[1], &message, 0) == 1);
        while (read(control.descriptor, plenty, sizeof plenty) > 0) {}
        return 0;
    }
    must(!pipe(output));
    int child = spawn("child");
    if (!child) return close(output[0]), child_is_set(), write(output[1], plenty, sizeof plenty) < 0;
    close(output[1]);
    control.descriptor = output[0];
    must(sendmsg(post[0], &message, 0) == 1);
    both_ready(child);
    return waitpid(child, NULL, 0) < 0;
}
