// The parent waits for a child that reads to the end of a pipe. Another of its threads closes the write end.
// NEAR: missing-eof
// VARY CHILD_KEEPS_QUIET_PIPE: 0 | 1
static int ends[2];
static void hang_up(void) { close(ends[1]); }
static void closer(void) { later(hang_up); }
static void scene(void) {
    char byte;
    int quiet[2];
    pid_t child = pipe(ends) || pipe(quiet) ? -1 : fork();
    if (!child) {
        hang_up();
        if (!CHILD_KEEPS_QUIET_PIPE) close(quiet[0]), close(quiet[1]);
        _exit(read(ends[0], &byte, 1));
    }
    start(closer), ready();
    reap(child);
}
