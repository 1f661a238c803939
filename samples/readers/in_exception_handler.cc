// A cache miss is caught with the read lock still held, and the handler fills the cache under the write lock.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "rwlock-self", "threads": ["client"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <map>
#include <mutex>
#include <shared_mutex>
#include <stdexcept>

struct Cache {
    std::shared_mutex mu;
    std::map<int, int> entries;

    __attribute__((noinline)) int fill(int key) {
        std::unique_lock lock(mu); // WAIT client
        return entries[key] = 1;
    }

    __attribute__((noinline)) int get(int key) {
        std::shared_lock lock(mu); // HOLD client
        try {
            return entries.at(key);
        } catch (const std::out_of_range &) {
            return fill(key);
        }
    }
};

static void client(void *cache) { static_cast<Cache *>(cache)->get(3); }

int main(int argc, char **argv) {
    stage(argc, argv);
    start("client", client, new Cache);
    return ready();
}
