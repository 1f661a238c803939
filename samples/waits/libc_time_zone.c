// localtime_r() keeps libc's time zone lock while it opens the zone's file, here a FIFO standing in for a
// dead file server. Healthy: the zone is UTC.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["second"], "orphaned": []}
#include "../stage.h"
#include <sys/stat.h>

static void stamp(void *arg) {
    struct tm local;
    time_t now = time(NULL);
    localtime_r(&now, &local); // HOLD first // WAIT second
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    mkfifo("zone", 0600);
    setenv("TZ", healthy ? "UTC0" : realpath("zone", NULL), 1);
    start("first", stamp, NULL);
    start("second", stamp, NULL);
    return ready();
}
