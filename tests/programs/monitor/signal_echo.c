// Prints the number of each signal that it gets, and exits with status 7 at SIGTERM.
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

int main(void) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    dprintf(1, "READY %d\n", getpid());
    for (int number; (number = sigwaitinfo(&all, NULL)) != SIGTERM;)
        if (number > 0) dprintf(1, "%d\n", number);
    return 7;
}
