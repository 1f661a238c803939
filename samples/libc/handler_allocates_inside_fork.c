// A signal handler allocates. The signal lands inside fork, which holds every malloc arena, so the handler waits for its
// own thread. To stage that, a seccomp filter turns fork's system call into the signal.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["main"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <sys/prctl.h>

static char *volatile key;

static void on_signal(int number) {
    key = malloc(4096); // WAIT main
    free(key);
}

static void ticker(void *arg) {
    for (;;) sleep(1);
}

static void trap_clone(void) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, 2, &(struct sock_fprog){4, filter})) abort();
}

NOINLINE static void start_resolver(void) {
    if (fork() == 0) _exit(0); // HOLD main
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("ticker", ticker, NULL); // glibc locks the arenas only in a threaded process
    signal(SIGSYS, on_signal);
    trap_clone();
    announce();
    start_resolver();
    return 1;
}
