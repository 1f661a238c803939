// Locking goes through a table of function pointers, as in libraries that let their user choose the threading.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "rwlock", "threads": ["verify", "rotate"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct lock_ops { void (*shared)(void *), (*exclusive)(void *), (*release)(void *); };
struct store { const struct lock_ops *ops; void *lock; long version; };

static void posix_shared(void *lock) {
    if (pthread_rwlock_rdlock(lock)) abort(); // HOLD verify
}

static void posix_exclusive(void *lock) {
    if (pthread_rwlock_wrlock(lock)) abort(); // HOLD rotate // WAIT verify rotate
}

static void posix_release(void *lock) {
    if (pthread_rwlock_unlock(lock)) abort();
}

static void nothing(void *lock) {}
static const struct lock_ops threaded = {posix_shared, posix_exclusive, posix_release};
static const struct lock_ops single = {nothing, nothing, nothing};
static struct store keys, sessions;

static void bump(struct store *store) {
    store->ops->exclusive(store->lock);
    store->version++;
    store->ops->release(store->lock);
}

static void verify(void *arg) {
    keys.ops->shared(keys.lock);
    meet();
    bump(&sessions);
    keys.ops->release(keys.lock);
}

static void rotate(void *arg) {
    sessions.ops->exclusive(sessions.lock);
    bump(&keys);
    sessions.ops->release(sessions.lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    keys.ops = sessions.ops = getenv("SINGLE_THREADED") ? &single : &threaded;
    keys.lock = calloc(1, sizeof(pthread_rwlock_t));
    sessions.lock = calloc(1, sizeof(pthread_rwlock_t));
    start("verify", verify, NULL);
    start("rotate", rotate, NULL);
    return ready();
}
