// Locks whose names need a variable, or a type, that only back.c has. padding.S makes the program large.
#include "../../../samples/stage.h"

struct store;
struct counter { long value; pthread_mutex_t lock; };

extern pthread_mutex_t *const log_lock;
struct store *open_store(void **lock);

struct counter near = {0, PTHREAD_MUTEX_INITIALIZER};
struct counter *hits;
static void *inner;

void in_this_unit(void *arg) { pthread_mutex_lock(&near.lock); }
static void through_global(void *arg) { pthread_mutex_lock(&hits->lock); }
static void in_other_unit(void *arg) { pthread_mutex_lock(log_lock); }

static void in_opaque_type(void *arg) {
    struct store *volatile store = arg;
    pthread_mutex_lock(inner);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    struct store *store = open_store(&inner);
    hits = calloc(1, sizeof *hits);
    pthread_mutex_lock(&near.lock);
    pthread_mutex_lock(&hits->lock);
    pthread_mutex_lock(log_lock);
    pthread_mutex_lock(inner);
    start("near", in_this_unit, NULL);
    start("global", through_global, NULL);
    if (!strcmp(argv[1], "far")) start("far", in_other_unit, NULL);
    if (!strcmp(argv[1], "opaque")) start("opaque", in_opaque_type, store);
    return ready();
}
