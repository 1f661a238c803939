/* Staging for hangs between processes. A sample's arguments are words that choose among its forms. */
#include "../stage.h"
#include <poll.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>

static char plenty[16 << 20]; /* more than any pipe or socket takes */
static char **words;
static int baton[2];

static inline bool asked(const char *word) {
    for (char **given = words; *given; given++)
        if (!strcmp(*given, word)) return true;
    return false;
}

static inline void must(bool done) {
    if (!done) abort();
}

static inline void linger(void) { sleep(3600); }

static inline void tick(void *unused) {
    for (;;) usleep(50000);
}

static inline void stage_family(int argc, char **argv) {
    stage(argc, argv);
    words = argv + 1;
    name_thread("parent");
    must(!pipe2(baton, O_CLOEXEC));
}

/* fork(), with a name for the child. */
static inline int spawn(const char *name) {
    int child = fork();
    must(child >= 0);
    if (!child) name_thread(name);
    return child;
}

/* The child has taken what it is to hold. */
static inline void child_is_set(void) { must(write(baton[1], "", 1) == 1); }

/* Wait for that, and print READY with both PIDs. "ticking" adds a thread that goes on whatever happens. */
static inline void both_ready(int child) {
    char byte;
    must(read(baton[0], &byte, 1) == 1);
    if (asked("ticking")) start("ticker", tick, NULL);
    dprintf(STDOUT_FILENO, "READY %d %d\n", getpid(), child);
}

static inline void *shared_page(void) {
    return mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
}
