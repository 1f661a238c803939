// A writer has filled a pipe while it holds a lock. The reader is slow, and does not need that lock.
// NEAR: full-pipe
// VARY READER: thread | child | grandchild | thread_started_later
// WEIGHT: 2
enum { thread, child, grandchild, thread_started_later };
static pthread_mutex_t output = PTHREAD_MUTEX_INITIALIZER;
static int ends[2];
static char bytes[1 << 18];
static void drain(void) {
    static char buffer[4096];
    while (read(ends[0], buffer, sizeof buffer)) {}
}
static void reader(void) { later(drain); }
static void launcher(void) { linger(), pthread_join(spawn(drain), NULL); }
static void visit(void) { pthread_mutex_lock(&output), pthread_mutex_unlock(&output); }
static void scene(void) {
    pid_t pid = pipe(ends) ? -1 : READER == child || READER == grandchild ? fork() : -1;
    if (!pid) {
        close(ends[1]);
        pid_t next = READER == grandchild ? fork() : 0;
        next ? reap(next) : reader();
        _exit(0);
    }
    if (pid < 0) start(READER == thread ? reader : launcher);
    pthread_mutex_lock(&output);
    start(visit), ready();
    if (write(ends[1], bytes, sizeof bytes) != sizeof bytes) abort();
    close(ends[1]);
    pthread_mutex_unlock(&output);
    if (pid > 0) reap(pid);
}
