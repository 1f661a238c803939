// Two functions leak a lock. The others return with one on purpose, or release it where that is hard to see.
// SCAN: ["leak in forgets", "leak in never_unlocks"]
#include "../stage.h"

struct item { struct item *next; int key; pthread_mutex_t lock; };
static struct item *items;
static pthread_mutex_t config = PTHREAD_MUTEX_INITIALIZER, journal = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t session = PTHREAD_MUTEX_INITIALIZER, shards[8];
static volatile int work;
bool threaded;

static NOINLINE int forgets(int value) {
    pthread_mutex_lock(&config); // HOLD forgets
    if (value < 0) return -1;
    work = value;
    pthread_mutex_unlock(&config);
    return 0;
}

static NOINLINE void never_unlocks(void) {
    pthread_mutex_lock(&journal); // HOLD never_unlocks
    work++;
}

static NOINLINE struct item *find_locked(int key) {
    for (struct item *item = items; item; item = item->next) {
        pthread_mutex_lock(&item->lock);
        if (item->key == key) return item;
        pthread_mutex_unlock(&item->lock);
    }
    return NULL;
}

static NOINLINE int begin(void) {
    pthread_mutex_lock(&session);
    if (work >= 0) return 0;
    pthread_mutex_unlock(&session);
    return -1;
}

static NOINLINE void optional(void) {
    if (threaded) pthread_mutex_lock(&session);
    usleep(1);
    if (threaded) pthread_mutex_unlock(&session);
}

static NOINLINE void sweep(int count) {
    for (int i = 0; i < count; i++) pthread_mutex_lock(&shards[i]);
    usleep(1);
    for (int i = count - 1; i >= 0; i--) pthread_mutex_unlock(&shards[i]);
}

static NOINLINE void retries(void) {
    while (pthread_mutex_trylock(&session)) usleep(1);
    pthread_mutex_unlock(&session);
}

static void serve(void *arg) {
    struct item *item = find_locked(work);
    if (item) pthread_mutex_unlock(&item->lock);
    if (begin() == 0) pthread_mutex_unlock(&session);
    optional();
    sweep(work);
    retries();
    work = forgets(work);
    never_unlocks();
}

int main(int argc, char **argv) {
    threaded = argc > 1;
    items = calloc(1, sizeof *items);
    for (int i = 0; i < 2; i++) launch("serve", serve, NULL);
}
