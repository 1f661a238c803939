// A lookup takes the read lock only when its caller asks. "unlocked" runs the same code without it and waits
// for the same mutex, but is only behind the cycle.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["locked", "rehash"]}], "blocked": ["unlocked"], "orphaned": []}
#include "../stage.h"

enum { LOOKUP_LOCKED = 1 };
struct map { long size; pthread_rwlock_t lock; long misses; pthread_mutex_t stats; };
static struct map *map;

NOINLINE static long lookup(struct map *map, int flags) {
    if (flags & LOOKUP_LOCKED) pthread_rwlock_rdlock(&map->lock); // HOLD locked
    meet();
    pthread_mutex_lock(&map->stats); // WAIT locked unlocked
    long misses = ++map->misses;
    pthread_mutex_unlock(&map->stats);
    if (flags & LOOKUP_LOCKED) pthread_rwlock_unlock(&map->lock);
    return misses;
}

static void client(void *flags) { printf("%ld\n", lookup(map, (long)flags)); }

static void rehash(void *arg) {
    pthread_mutex_lock(&map->stats); // HOLD rehash
    pthread_rwlock_wrlock(&map->lock); // WAIT rehash
    map->size += map->misses;
    pthread_rwlock_unlock(&map->lock);
    pthread_mutex_unlock(&map->stats);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    map = calloc(1, sizeof *map);
    start("unlocked", client, NULL);
    start("locked", client, (void *)LOOKUP_LOCKED);
    start("rehash", rehash, NULL);
    return ready();
}
