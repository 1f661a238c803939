// libc++ builds these from a mutex and condition variables. Decoy: a condition variable of the program's own.
// NEEDS: clang libc++-dev libc++abi-dev
// BUILD: -stdlib=libc++
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["lookup", "compact"]}, {"class": "wait", "threads": ["load", "save"]}, {"class": "wait", "threads": ["first_use", "second_use"]}, {"class": "wait", "threads": ["construct", "consult"]}], "blocked": ["late_reader"]}
#include "scenes.h"
#include <condition_variable>
#include <mutex>
#include <shared_mutex>

static struct Store { long size; std::shared_mutex index; std::timed_mutex files; } *store;
static std::shared_timed_mutex settings;
static std::recursive_timed_mutex plugins;
static std::mutex drivers, registry, inbox;
static std::once_flag probed;
static std::condition_variable arrived;
static volatile long work;

static void lookup() {
    std::shared_lock reading(store->index); // HOLD lookup
    close_cycle();
    std::lock_guard opening(store->files); // WAIT lookup
    work += 1;
}
static void compact() {
    std::lock_guard moving(store->files); // HOLD compact
    std::lock_guard rewriting(store->index); // WAIT compact
    work += 2;
}
static void late_reader() {
    std::shared_lock reading(store->index); // WAIT late_reader
    work += 3;
}
static void load() {
    std::lock_guard outer(plugins); // HOLD load
    std::lock_guard inner(plugins);
    meet();
    std::shared_lock reading(settings); // WAIT load
    work += 4;
}
static void save() {
    std::unique_lock writing(settings); // HOLD save
    close_cycle();
    std::lock_guard listing(plugins); // WAIT save
    work += 5;
}
static void probe() {
    close_cycle();
    std::lock_guard listing(drivers); // WAIT first_use
    work += 6;
}
static void first_use() {
    std::call_once(probed, probe); // HOLD first_use
    work += 7;
}
static void second_use() {
    std::lock_guard listing(drivers); // HOLD second_use
    std::call_once(probed, probe); // WAIT second_use
    work += 8;
}
NOINLINE static long count_entries() {
    close_cycle();
    std::lock_guard counting(registry); // WAIT construct
    return work;
}
NOINLINE static long entries() {
    static long count = count_entries(); // HOLD construct // WAIT consult
    return count;
}
static void construct() { work += entries(); }
static void consult() {
    std::lock_guard reading(registry); // HOLD consult
    work -= entries();
}
static void on_condvar() {
    std::unique_lock held(inbox);
    while (work >= 0) arrived.wait(held);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    store = new Store;
    START(lookup), START(compact), START(late_reader), START(load), START(save);
    START(first_use), START(second_use), START(construct), START(consult), START(on_condvar);
    return ready_and_ticking();
}
