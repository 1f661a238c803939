// Two pairs of threads. Each pair takes its two rwlocks in opposite orders: the first pair reads one
// and then writes the other, and the second pair does the reverse.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "rwlock", "threads": ["copy_right", "copy_left"]}, {"class": "rwlock", "threads": ["add_name", "add_address"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t left = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t right = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t names = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t addresses = PTHREAD_RWLOCK_INITIALIZER;
static volatile int cells, entries;

static void copy_right(void *arg) {
    pthread_rwlock_rdlock(&left); // HOLD copy_right
    meet();
    pthread_rwlock_wrlock(&right); // WAIT copy_right
    cells++;
    pthread_rwlock_unlock(&right);
    pthread_rwlock_unlock(&left);
}

static void copy_left(void *arg) {
    pthread_rwlock_rdlock(&right); // HOLD copy_left
    meet();
    pthread_rwlock_wrlock(&left); // WAIT copy_left
    cells--;
    pthread_rwlock_unlock(&left);
    pthread_rwlock_unlock(&right);
}

static void add_name(void *arg) {
    pthread_rwlock_wrlock(&names); // HOLD add_name
    meet();
    pthread_rwlock_rdlock(&addresses); // WAIT add_name
    entries++;
    pthread_rwlock_unlock(&addresses);
    pthread_rwlock_unlock(&names);
}

static void add_address(void *arg) {
    pthread_rwlock_wrlock(&addresses); // HOLD add_address
    meet();
    pthread_rwlock_rdlock(&names); // WAIT add_address
    entries--;
    pthread_rwlock_unlock(&names);
    pthread_rwlock_unlock(&addresses);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("copy_right", copy_right, NULL);
    start("copy_left", copy_left, NULL);
    start("add_name", add_name, NULL);
    start("add_address", add_address, NULL);
    return ready();
}
