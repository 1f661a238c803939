#include <pthread.h>
#include <stdlib.h>

struct store { long rows[4]; pthread_mutex_t guard; };

static struct { long lines; pthread_mutex_t lock; } journal = {0, PTHREAD_MUTEX_INITIALIZER};

pthread_mutex_t *const log_lock = &journal.lock;

struct store *open_store(void **lock) {
    struct store *store = calloc(1, sizeof *store);
    *lock = &store->guard;
    return store;
}
