// The parent waits for a child that has filled its pipe, and another thread of the parent drains it.
// NEAR: full-pipe
static int ends[2];
static char bytes[1 << 18];
static void drain(void) {
    while (read(ends[0], bytes, sizeof bytes)) {}
}
static void reader(void) { later(drain); }
static void scene(void) {
    pid_t child = pipe(ends) ? -1 : fork();
    if (!child) _exit(write(ends[1], bytes, sizeof bytes) != sizeof bytes);
    close(ends[1]);
    start(reader), ready();
    reap(child);
}
