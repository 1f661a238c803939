// Within one process: "parent" writes to a full pipe under a mutex that "logger" takes before it reads. Form: ticking.
// Healthy: the logger is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["parent", "logger"]}], "pattern": "full-pipe"}
#include "family.h"

static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static int lines[2];

static void logger(void *unused) {
    for (char line[80];;) {
        if (healthy) linger();
        pthread_mutex_lock(&log_lock); // WAIT logger
        pthread_mutex_unlock(&log_lock);
        must(read(lines[0], line, sizeof line) > 0);
    }
}

int main(int argc, char **argv) {
    stage_family(argc, argv);
    must(!pipe(lines));
    pthread_mutex_lock(&log_lock); // HOLD parent
    start("logger", logger, NULL);
    if (asked("ticking")) start("ticker", tick, NULL);
    announce();
    must(write(lines[1], plenty, sizeof plenty) > 0); // WAIT parent
    pthread_mutex_unlock(&log_lock);
    return 0;
}
