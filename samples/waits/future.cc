// A caller waits for a future with the mutex held that the thread with the promise needs.
// Healthy: the caller lets go first, and the answer is merely slow.
// EXPECT: {"verdict": "suspected", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <future>
#include <mutex>

static std::mutex cache;
static std::promise<int> answer;
static volatile int cached;

static void caller(void *) {
    std::unique_lock lock(cache); // HOLD caller
    if (healthy) lock.unlock();
    cached = answer.get_future().get(); // WAIT caller
}

static void server(void *) {
    if (healthy) sleep(3600);
    std::lock_guard lock(cache); // WAIT server
    answer.set_value(cached + 1);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("caller", caller, nullptr);
    start("server", server, nullptr);
    return ready();
}
