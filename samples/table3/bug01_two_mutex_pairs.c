// Two pairs of threads. Each pair takes its two mutexes in opposite orders.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["forward", "bounce"]}, {"class": "mutex", "threads": ["restock", "sell"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t inbox = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t outbox = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t stock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t orders = PTHREAD_MUTEX_INITIALIZER;
static volatile int messages, items;

static void forward(void *arg) {
    pthread_mutex_lock(&inbox); // HOLD forward
    meet();
    pthread_mutex_lock(&outbox); // WAIT forward
    messages++;
    pthread_mutex_unlock(&outbox);
    pthread_mutex_unlock(&inbox);
}

static void bounce(void *arg) {
    pthread_mutex_lock(&outbox); // HOLD bounce
    meet();
    pthread_mutex_lock(&inbox); // WAIT bounce
    messages--;
    pthread_mutex_unlock(&inbox);
    pthread_mutex_unlock(&outbox);
}

static void restock(void *arg) {
    pthread_mutex_lock(&stock); // HOLD restock
    meet();
    pthread_mutex_lock(&orders); // WAIT restock
    items++;
    pthread_mutex_unlock(&orders);
    pthread_mutex_unlock(&stock);
}

static void sell(void *arg) {
    pthread_mutex_lock(&orders); // HOLD sell
    meet();
    pthread_mutex_lock(&stock); // WAIT sell
    items--;
    pthread_mutex_unlock(&stock);
    pthread_mutex_unlock(&orders);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("forward", forward, NULL);
    start("bounce", bounce, NULL);
    start("restock", restock, NULL);
    start("sell", sell, NULL);
    return ready();
}
