// The process that is named only waits, through a shell, for one that is deadlocked. Forms: pipe, where it reads the
// output; detached, where it does not wait; stopped, where the child is stopped. Healthy: the child is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex-self", "threads": ["test"]}], "pattern": "relock"}
#include "family.h"

static pthread_mutex_t fixture = PTHREAD_MUTEX_INITIALIZER;

static int test(void) {
    name_thread("test");
    start("ticker", tick, NULL);
    pthread_mutex_lock(&fixture); // HOLD test
    dprintf(atoi(getenv("REPORT")), "READY %s %d\n", getenv("TOP"), getpid());
    if (getenv("STOP")) raise(SIGSTOP);
    if (getenv("HEALTHY")) linger();
    return pthread_mutex_lock(&fixture) + 1; // WAIT test
}

static void export(const char *name, int number) {
    char text[16];
    snprintf(text, sizeof text, "%d", number);
    setenv(name, text, 1);
}

int main(int argc, char **argv) {
    const char *command = "\"$SELF\" test; true";
    stage_family(argc, argv);
    if (asked("test")) return test();
    setenv("SELF", argv[0], 1);
    export("TOP", getpid()), export("REPORT", dup(STDOUT_FILENO));
    if (healthy) export("HEALTHY", 1);
    if (asked("stopped")) export("STOP", 1);
    if (asked("pipe")) return fgetc(popen(command, "r")) < 0;
    if (asked("detached") && popen(command, "r")) linger();
    return system(command) != 0;
}
