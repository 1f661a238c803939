// fflush(NULL) waits for a stream that is being read, and keeps the list of all streams meanwhile, which
// fopen() needs. Healthy: only stdout is flushed.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["flusher", "opener"], "orphaned": []}
#include "../stage.h"

static void reader(void *stream) {
    char line[80];
    while (fgets(line, sizeof line, stream)) puts(line); // HOLD reader
}

static void flusher(void *arg) {
    fflush(healthy ? stdout : NULL); // WAIT flusher // HOLD flusher
    idle();
}

static void opener(void *arg) {
    FILE *file = fopen("/dev/null", "r"); // WAIT opener
    if (file) fclose(file);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    int commands[2];
    if (pipe(commands)) return 1;
    start("reader", reader, fdopen(commands[0], "r"));
    start("flusher", flusher, NULL);
    start("opener", opener, NULL);
    return ready();
}
