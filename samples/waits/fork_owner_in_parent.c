// The child of fork() waits for a mutex whose owner stayed behind in the parent. Healthy: the child resets it.
// EXPECT: {"verdict": "orphaned", "cycles": [], "blocked": [], "orphaned": ["child"]}
#include "../stage.h"

static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static volatile int lines;

static void logger(void *arg) {
    pthread_mutex_lock(&log_lock);
    sleep(3600);
    pthread_mutex_unlock(&log_lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("logger", logger, NULL);
    if (fork()) idle();
    name_thread("child");
    if (healthy) pthread_mutex_init(&log_lock, NULL);
    announce();
    pthread_mutex_lock(&log_lock); // WAIT child
    lines++;
    pthread_mutex_unlock(&log_lock);
    idle();
}
