// A transaction keeps its shared_locks in a vector, and so releases them in a loop, in a destructor.
// Decoy: "report" pins other pages through the same code.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["update", "vacuum"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <array>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <vector>

struct Page { int tuples = 1; std::shared_mutex latch; };
static std::array<Page, 6> pages;
static std::mutex wal;
static volatile int wal_bytes;

class Transaction {
    std::vector<std::shared_lock<std::shared_mutex>> pins_;
public:
    NOINLINE int read(Page &page) {
        pins_.emplace_back(page.latch); // HOLD update
        return page.tuples;
    }
    NOINLINE void commit(int tuples) {
        std::lock_guard lock(wal); // WAIT update
        wal_bytes += tuples;
    }
};

static void update(void *) {
    auto transaction = std::make_unique<Transaction>();
    int tuples = 0;
    for (int i = 0; i < 3; i++) tuples += transaction->read(pages[i]);
    meet();
    transaction->commit(tuples);
}

static void report(void *) {
    Transaction transaction;
    sleep(3600 * transaction.read(pages[4]));
}

static void vacuum(void *) {
    std::lock_guard lock(wal); // HOLD vacuum
    std::unique_lock latch(pages[1].latch); // WAIT vacuum
    pages[1].tuples = 0;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("report", report, nullptr);
    start("update", update, nullptr);
    start("vacuum", vacuum, nullptr);
    return ready();
}
