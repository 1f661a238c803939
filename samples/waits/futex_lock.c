// Two hand-made futex locks (0 free, 1 held, 2 contended) in opposite orders. Healthy: "evict" is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["insert", "evict"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <linux/futex.h>
#include <stdatomic.h>

static atomic_int buckets, lru;
static volatile int entries;

static void lock(atomic_int *word) {
    int vacant = 0;
    if (atomic_compare_exchange_strong(word, &vacant, 1)) return;
    while (atomic_exchange(word, 2)) syscall(SYS_futex, word, FUTEX_WAIT_PRIVATE, 2, NULL); // WAIT insert evict
}

static void unlock(atomic_int *word) {
    if (atomic_exchange(word, 0) == 2) syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, 1);
}

static void insert(void *arg) {
    lock(&buckets);
    meet();
    lock(&lru);
    entries++;
    unlock(&lru);
    unlock(&buckets);
}

static void evict(void *arg) {
    lock(&lru);
    if (healthy) sleep(3600);
    lock(&buckets);
    entries--;
    unlock(&buckets);
    unlock(&lru);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("insert", insert, NULL);
    start("evict", evict, NULL);
    return ready();
}
