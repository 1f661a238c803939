// An inversion, and then an ending that the argument chooses: crash, kill, exec, or an exit status.
// With `child` it is all in a forked child, and with `split` only half of it is, which is no deadlock.
// PREDICT: {"inversion": "mutex"}
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "turns.h"

MUTEX(accounts);
MUTEX(journal);

static void post(void *arg) {
    LOCK(accounts); // HOLD inversion
    LOCK(journal); // WAIT inversion
    UNLOCK(journal);
    UNLOCK(accounts);
}

static void audit(void *arg) {
    LOCK(journal); // HOLD inversion
    LOCK(accounts); // WAIT inversion
    UNLOCK(accounts);
    UNLOCK(journal);
}

static void go_on_in_child(void) {
    int status;
    if (fork()) exit(wait(&status) < 0 || status);
}

int main(int argc, char **argv) {
    const char *ending = argc > 1 ? argv[1] : "0";
    if (!strcmp(ending, "child")) go_on_in_child();
    turn("post", post, NULL);
    if (!strcmp(ending, "split")) go_on_in_child();
    turn("audit", audit, NULL);

    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    if (!strcmp(ending, "crash")) raise(SIGSEGV);
    if (!strcmp(ending, "kill")) raise(SIGKILL);
    if (!strcmp(ending, "exec")) execlp("true", "true", NULL);
    return atoi(ending);
}
