// Locks made of std::binary_semaphore and of std::condition_variable_any, each in opposite orders.
// BUILD: -std=c++20
// EXPECT: {"verdict": "suspected", "cycles": []}
#include "../stage.h"
#include <condition_variable>
#include <mutex>
#include <semaphore>

struct Permit {
    std::binary_semaphore free{1};
    void lock() { free.acquire(); }
    void unlock() { free.release(); }
};

struct Turnstile {
    std::mutex guard;
    std::condition_variable_any freed;
    bool taken = false;
    void lock() {
        std::unique_lock held(guard);
        freed.wait(held, [this] { return !taken; });
        taken = true;
    }
    void unlock() {
        std::lock_guard held(guard);
        taken = false;
        freed.notify_all();
    }
};

template <class Lock> static Lock locks[2];

template <class Lock, int first> static void both(void *) {
    std::lock_guard outer(locks<Lock>[first]);
    meet();
    std::lock_guard inner(locks<Lock>[!first]);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("semaphore-1", both<Permit, 0>, nullptr), start("semaphore-2", both<Permit, 1>, nullptr);
    start("any-1", both<Turnstile, 0>, nullptr), start("any-2", both<Turnstile, 1>, nullptr);
    return ready();
}
