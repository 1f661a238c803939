// A thread is inside localtime_r() when another forks, so in the child libc's lock is held by nobody.
// Healthy: that call is over by then.
// EXPECT: {"verdict": "orphaned", "cycles": [], "blocked": [], "orphaned": ["child"]}
#include "../stage.h"
#include <sys/stat.h>

static void stamp(void *arg) {
    struct tm local;
    time_t now = time(NULL);
    localtime_r(&now, &local); // WAIT child
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    mkfifo("zone", 0600);
    setenv("TZ", healthy ? "UTC0" : realpath("zone", NULL), 1);
    start("logger", stamp, NULL);
    if (fork()) idle();
    name_thread("child");
    announce();
    stamp(NULL);
}
