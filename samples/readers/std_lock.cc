// std::scoped_lock and std::lock take several mutexes safely, but not against a lock that is taken apart from them.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["transfer", "audit"]}], "blocked": ["report"], "orphaned": []}
#include "../stage.h"
#include <mutex>

static std::mutex accounts[4], journal, index_mu;

static void transfer(void *) {
    std::scoped_lock both(accounts[0], accounts[2]); // HOLD transfer
    meet();
    std::lock_guard entry(journal); // WAIT transfer
}

static void audit(void *) {
    std::unique_lock first(journal, std::defer_lock), second(index_mu, std::defer_lock);
    std::lock(first, second); // HOLD audit
    meet();
    std::scoped_lock both(accounts[1], accounts[2]); // WAIT audit
}

static void report(void *) {
    meet();
    std::lock_guard lock(index_mu); // WAIT report
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("transfer", transfer, nullptr);
    start("audit", audit, nullptr);
    start("report", report, nullptr);
    return ready();
}
