// A cycle of timed waits, through a std::timed_mutex and a std::shared_timed_mutex. Healthy: "query" is merely slow.
// EXPECT: {"verdict": "suspected", "cycles": [], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <mutex>
#include <shared_mutex>
using namespace std::chrono_literals;

static std::shared_timed_mutex schema;
static std::timed_mutex plans;
static volatile int cached;

static void query(void *) {
    std::shared_lock reading(schema); // HOLD query
    meet();
    if (healthy) sleep(3600);
    if (std::unique_lock lock{plans, 1h}) cached++; // WAIT query
}

static void alter(void *) {
    std::lock_guard lock(plans); // HOLD alter
    if (std::unique_lock writing{schema, 1h}) cached = 0; // WAIT alter
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("query", query, nullptr);
    start("alter", alter, nullptr);
    return ready();
}
