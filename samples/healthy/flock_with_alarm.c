// Two processes lock two files in opposite orders, with alarm() as flock()'s timeout, and then back off.
// EXPECT: {"verdict": ["blocked", "suspected"], "cycles": [], "live": true}
#include "../stage.h"
#include <signal.h>
#include <sys/file.h>
#include <sys/wait.h>
#ifndef SECONDS
#define SECONDS 600 // after which it exits with 0
#endif

static void on_alarm(int number) { alarm(1); } // again, in case this one came before the call

int main(void) {
    int files[2] = {open("a.lock", O_CREAT | O_RDWR, 0600), open("b.lock", O_CREAT | O_RDWR, 0600)};
    flock(files[0], LOCK_EX);
    flock(files[1], LOCK_EX);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm}, NULL);
    int child = fork(), is_parent = child != 0;
    close(files[is_parent]); // each keeps one
    alarm(SECONDS);
    if (is_parent) dprintf(STDOUT_FILENO, "READY %d %d\n", getpid(), child);
    flock(open(is_parent ? "b.lock" : "a.lock", O_RDWR), LOCK_EX);
    close(files[!is_parent]);
    wait(NULL);
}
