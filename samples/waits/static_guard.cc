// The constructors of two function-local statics each ask for the other. Healthy: only one does.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["logging", "metrics"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct Logger { Logger(); volatile int lines = 0; };
struct Metrics { Metrics(); volatile int counters = 0; };

NOINLINE static Logger &logger() {
    static Logger instance; // HOLD logging // WAIT metrics
    return instance;
}

NOINLINE static Metrics &metrics() {
    static Metrics instance; // HOLD metrics // WAIT logging
    return instance;
}

Logger::Logger() {
    meet();
    metrics().counters++;
}

Metrics::Metrics() {
    meet();
    if (healthy) idle();
    logger().lines++;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("logging", [](void *) { logger().lines++; }, nullptr);
    start("metrics", [](void *) { metrics().counters++; }, nullptr);
    return ready();
}
