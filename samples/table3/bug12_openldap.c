// After OpenLDAP 2.2.20: adding an entry takes the LRU mutex and then writes the cache, and a lookup
// reads the cache and then takes the LRU mutex.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["add", "search"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct cache { int entries, newest; pthread_rwlock_t rwlock; pthread_mutex_t lru_mutex; };

static void cache_add(void *arg) {
    struct cache *cache = arg;
    pthread_mutex_lock(&cache->lru_mutex); // HOLD add
    meet();
    pthread_rwlock_wrlock(&cache->rwlock); // WAIT add
    cache->newest = cache->entries++;
    pthread_rwlock_unlock(&cache->rwlock);
    pthread_mutex_unlock(&cache->lru_mutex);
}

static void lru_touch(struct cache *cache, int id) {
    pthread_mutex_lock(&cache->lru_mutex); // WAIT search
    cache->newest = id;
    pthread_mutex_unlock(&cache->lru_mutex);
}

static void cache_find_id(void *arg) {
    struct cache *cache = arg;
    pthread_rwlock_rdlock(&cache->rwlock); // HOLD search
    meet();
    if (cache->entries > 0) lru_touch(cache, 0);
    pthread_rwlock_unlock(&cache->rwlock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    struct cache *cache = calloc(1, sizeof *cache);
    cache->entries = 1;
    pthread_rwlock_init(&cache->rwlock, NULL);
    pthread_mutex_init(&cache->lru_mutex, NULL);
    start("add", cache_add, cache);
    start("search", cache_find_id, cache);
    return ready();
}
