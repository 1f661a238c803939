// One thread takes a lock before `registry`, and another takes the lock at the same address after it. In all but the
// last case that is another lock by then. std::mutex calls neither pthread_mutex_init nor pthread_mutex_destroy.
// PREDICT: {"kept": "mutex"}
#include <sys/mman.h>

#include <mutex>
#include <thread>

#include "turns.h"

static std::mutex registry;
using Guard = std::lock_guard<std::mutex>;

static void before(void *lock) {
    Guard outer(*static_cast<std::mutex *>(lock));
    Guard inner(registry);
}

static void behind(void *lock) {
    Guard outer(registry);
    Guard inner(*static_cast<std::mutex *>(lock));
}

/* The case proves nothing unless the address is the same. */
template <class Renew> static void use_twice(void *memory, Renew renew) {
    turn("before", before, new (memory) std::mutex);
    if (renew() != memory) abort();
    turn("behind", behind, new (memory) std::mutex);
}

static void *map_page(void *place) {
    return mmap(place, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | (place ? MAP_FIXED : 0), -1, 0);
}

static void *on_stack(void (*use)(void *)) {
    void *address;
    std::thread([&] {
        std::mutex local;
        turn("guest", use, address = &local);
    }).join();
    return address;
}

int main() {
    char *block = new char[200];
    use_twice(block + 104, [&] { return delete[] block, new char[200] + 104; });

    void *small = malloc(600), *volatile neighbour = malloc(600);
    use_twice(small, [&] { return neighbour = realloc(small, 1 << 20), malloc(600); });

    void *page = map_page(nullptr);
    use_twice(page, [&] { return munmap(page, 4096), map_page(page); });

    static pthread_mutex_t slot;
    use_twice(&slot, [] { return pthread_mutex_destroy(&slot), &slot; });

    if (on_stack(before) != on_stack(behind)) abort();

    std::mutex *kept = new std::mutex, *freed_beside_it = new std::mutex;
    turn("up", [](void *lock) {
        Guard outer(*static_cast<std::mutex *>(lock)); // HOLD kept
        Guard inner(registry); // WAIT kept
    }, kept);
    delete freed_beside_it;
    turn("down", [](void *lock) {
        Guard outer(registry); // HOLD kept
        Guard inner(*static_cast<std::mutex *>(lock)); // WAIT kept
    }, kept);
    delete kept;
}
