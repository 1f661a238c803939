// The parent waits for a child that waits for the parent, until a watchdog ends the child.
// NEAR: missing-eof
// VARY WATCHDOG: thread | childs_alarm
enum { thread, childs_alarm };
static pid_t child;
static void leave(int signal) { _exit(0); }
static void end_child(void) { kill(child, SIGTERM); }
static void watchdog(void) { later(end_child); }
static void scene(void) {
    int ends[2];
    char byte;
    signal(SIGTERM, leave);
    child = pipe(ends) ? -1 : fork();
    if (!child) {
        if (WATCHDOG == childs_alarm) set_alarm(leave);
        close(ends[1]);
        _exit(read(ends[0], &byte, 1) + 2);
    }
    signal(SIGTERM, SIG_DFL);
    if (WATCHDOG == thread) start(watchdog);
    ready();
    reap(child);
}
