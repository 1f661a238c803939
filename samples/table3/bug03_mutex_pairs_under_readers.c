// Three pairs of threads. Each pair takes one rwlock and two mutexes in opposite orders. Only the
// mutexes deadlock: both threads merely read the rwlock, so no cycle through it is real.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["down_a", "up_a"]}, {"class": "mutex", "threads": ["down_b", "up_b"]}, {"class": "mutex", "threads": ["down_c", "up_c"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t rw_a = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t inner_a = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t outer_a = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rw_b = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t inner_b = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t outer_b = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rw_c = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t inner_c = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t outer_c = PTHREAD_MUTEX_INITIALIZER;
static volatile int work;

static void down_a(void *arg) {
    pthread_rwlock_rdlock(&rw_a);
    pthread_mutex_lock(&outer_a); // HOLD down_a
    meet();
    pthread_mutex_lock(&inner_a); // WAIT down_a
    work += 1;
    pthread_mutex_unlock(&inner_a);
    pthread_mutex_unlock(&outer_a);
    pthread_rwlock_unlock(&rw_a);
}

static void up_a(void *arg) {
    pthread_mutex_lock(&inner_a); // HOLD up_a
    meet();
    pthread_mutex_lock(&outer_a); // WAIT up_a
    pthread_rwlock_rdlock(&rw_a);
    work -= 1;
    pthread_rwlock_unlock(&rw_a);
    pthread_mutex_unlock(&outer_a);
    pthread_mutex_unlock(&inner_a);
}

static void down_b(void *arg) {
    pthread_rwlock_rdlock(&rw_b);
    pthread_mutex_lock(&outer_b); // HOLD down_b
    meet();
    pthread_mutex_lock(&inner_b); // WAIT down_b
    work += 2;
    pthread_mutex_unlock(&inner_b);
    pthread_mutex_unlock(&outer_b);
    pthread_rwlock_unlock(&rw_b);
}

static void up_b(void *arg) {
    pthread_mutex_lock(&inner_b); // HOLD up_b
    meet();
    pthread_mutex_lock(&outer_b); // WAIT up_b
    pthread_rwlock_rdlock(&rw_b);
    work -= 2;
    pthread_rwlock_unlock(&rw_b);
    pthread_mutex_unlock(&outer_b);
    pthread_mutex_unlock(&inner_b);
}

static void down_c(void *arg) {
    pthread_rwlock_rdlock(&rw_c);
    pthread_mutex_lock(&outer_c); // HOLD down_c
    meet();
    pthread_mutex_lock(&inner_c); // WAIT down_c
    work += 3;
    pthread_mutex_unlock(&inner_c);
    pthread_mutex_unlock(&outer_c);
    pthread_rwlock_unlock(&rw_c);
}

static void up_c(void *arg) {
    pthread_mutex_lock(&inner_c); // HOLD up_c
    meet();
    pthread_mutex_lock(&outer_c); // WAIT up_c
    pthread_rwlock_rdlock(&rw_c);
    work -= 3;
    pthread_rwlock_unlock(&rw_c);
    pthread_mutex_unlock(&outer_c);
    pthread_mutex_unlock(&inner_c);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("down_a", down_a, NULL);
    start("up_a", up_a, NULL);
    start("down_b", down_b, NULL);
    start("up_b", up_b, NULL);
    start("down_c", down_c, NULL);
    start("up_c", up_c, NULL);
    return ready();
}
