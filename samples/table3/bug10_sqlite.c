// After SQLite 3.3.3, which builds a recursive lock from two plain mutexes. The depth is raised too
// late, so a second thread sleeps on the main mutex while it holds the one that leaving needs.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["first", "second"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t aux_mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t main_mutex = PTHREAD_MUTEX_INITIALIZER;
static volatile int depth, queries;

static void enter_mutex(void) {
    pthread_mutex_lock(&aux_mutex); // HOLD second
    if (depth == 0) pthread_mutex_lock(&main_mutex); // HOLD first // WAIT second
    pthread_mutex_unlock(&aux_mutex);
    meet();
    depth++;
}

static void leave_mutex(void) {
    pthread_mutex_lock(&aux_mutex); // WAIT first
    if (--depth == 0) pthread_mutex_unlock(&main_mutex);
    pthread_mutex_unlock(&aux_mutex);
}

static void query(void *arg) {
    enter_mutex();
    queries++;
    leave_mutex();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("first", query, NULL);
    start("second", query, NULL);
    return ready();
}
