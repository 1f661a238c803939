// Each of five philosophers picks up the left stick and then the right one.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["plato", "kant", "hume", "locke", "zeno"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

enum { SEATS = 5 };
static const char *names[SEATS] = {"plato", "kant", "hume", "locke", "zeno"};
static pthread_mutex_t sticks[SEATS];
static volatile int meals[SEATS];

static void dine(void *arg) {
    long left = (long)arg, right = (left + 1) % SEATS;
    pthread_mutex_lock(&sticks[left]); // HOLD plato kant hume locke zeno
    meet();
    pthread_mutex_lock(&sticks[right]); // WAIT plato kant hume locke zeno
    meals[left]++;
    pthread_mutex_unlock(&sticks[right]);
    pthread_mutex_unlock(&sticks[left]);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    for (int i = 0; i < SEATS; i++) pthread_mutex_init(&sticks[i], NULL);
    for (long i = 0; i < SEATS; i++) start(names[i], dine, (void *)i);
    return ready();
}
