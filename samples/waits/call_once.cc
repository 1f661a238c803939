// An initialiser under std::call_once() reaches the same call again. Healthy: it is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["first"]}], "blocked": ["second"], "orphaned": []}
#include "../stage.h"
#include <mutex>

class Pool {
    std::once_flag connected_;
    volatile int queries_ = 0;

    void connect() {
        if (healthy) idle();
        query();
    }
public:
    NOINLINE void query() {
        std::call_once(connected_, [this] { connect(); }); // WAIT first second // HOLD first
        queries_++;
    }
};

int main(int argc, char **argv) {
    stage(argc, argv);
    auto query = [](void *pool) { static_cast<Pool *>(pool)->query(); };
    auto *pool = new Pool;
    start("first", query, pool);
    start("second", query, pool);
    return ready();
}
