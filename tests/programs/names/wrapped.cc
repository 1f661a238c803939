// Each thread waits for one lock that main holds, and is named after the way to it.
#include <memory>
#include <mutex>
#include <vector>

#include "../../../samples/stage.h"

struct Mutex {
    int depth = 0;
    pthread_mutex_t impl = PTHREAD_MUTEX_INITIALIZER;
    NOINLINE void lock() { pthread_mutex_lock(&impl), depth++; }
};
struct HiddenLock {
    pthread_mutex_t *impl = new pthread_mutex_t();
};
struct Block {
    long rows = 0;
    std::mutex mu;
};
struct Database {
    Mutex mutex;
    HiddenLock hidden;
    std::unique_ptr<Block> block = std::make_unique<Block>();
    std::vector<Block> blocks = std::vector<Block>(4);
};

namespace {
Mutex registry;
}
pthread_mutex_t *stripes, *journal;
static volatile long sink;

NOINLINE void take(pthread_mutex_t *lock) { pthread_mutex_lock(lock), sink = (long)lock; }
NOINLINE void take(std::mutex &m) { m.lock(), sink = (long)&m; }

#define THREAD(name, statement) \
    start(name, [](void *arg) { Database *volatile db = (Database *)arg; statement; sink = (long)db; }, db)

int main(int argc, char **argv) {
    stage(argc, argv);
    stripes = new pthread_mutex_t[8]();
    journal = new pthread_mutex_t();
    auto *db = new Database;
    auto *spare = new pthread_mutex_t();
    registry.lock(), db->mutex.lock(), db->block->mu.lock(), db->blocks[2].mu.lock();
    for (auto *each : {stripes, stripes + 5, journal, db->hidden.impl, spare}) pthread_mutex_lock(each);
    THREAD("anonymous", registry.lock());
    THREAD("wrapped", db->mutex.lock());
    THREAD("pimpl", take(db->hidden.impl));
    THREAD("reference", take(db->block->mu));
    THREAD("vector", take(db->blocks[2].mu));
    THREAD("first", take(stripes));
    THREAD("sixth", take(stripes + 5));
    THREAD("pointer", take(journal));
    start("local", [](void *arg) { take((pthread_mutex_t *)arg); }, spare);
    return ready();
}
