// oneTBB's mutexes that sleep. Only the sleep itself is in the library: all the rest is inlined.
// Decoy: idle workers, whose semaphores look like futex locks.
// NEEDS: libtbb-dev
// BUILD: -ltbb
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["post", "audit"]}, {"class": "wait", "threads": ["lookup", "compact"]}, {"class": "wait", "threads": ["load", "save"]}], "blocked": ["late_reader"]}
#include "scenes.h"
#include <oneapi/tbb/global_control.h>
#include <oneapi/tbb/mutex.h>
#include <oneapi/tbb/rw_mutex.h>
#include <oneapi/tbb/task_arena.h>

static tbb::mutex accounts, journal;
static tbb::rw_mutex settings, plugins;
static struct Store { long size; tbb::rw_mutex index; tbb::mutex files; } *store;
static volatile long work;

static void post() {
    tbb::mutex::scoped_lock first(accounts); // HOLD post
    meet();
    tbb::mutex::scoped_lock second(journal); // WAIT post
    work += 1;
}
static void audit() {
    journal.lock(); // HOLD audit
    close_cycle();
    accounts.lock(); // WAIT audit
    work += 2;
    accounts.unlock();
    journal.unlock();
}
static void lookup() {
    tbb::rw_mutex::scoped_lock reading(store->index, false); // HOLD lookup
    close_cycle();
    tbb::mutex::scoped_lock opening(store->files); // WAIT lookup
    work += 3;
}
static void compact() {
    tbb::mutex::scoped_lock moving(store->files); // HOLD compact
    tbb::rw_mutex::scoped_lock rewriting(store->index); // WAIT compact
    work += 4;
}
static void late_reader() {
    tbb::rw_mutex::scoped_lock reading(store->index, false); // WAIT late_reader
    work += 5;
}
static void load() {
    tbb::rw_mutex::scoped_lock listing(plugins, false); // HOLD load
    meet();
    tbb::rw_mutex::scoped_lock reading(settings, false); // WAIT load
    work += 6;
}
static void save() {
    tbb::rw_mutex::scoped_lock writing(settings); // HOLD save
    tbb::rw_mutex::scoped_lock listing(plugins, false); // HOLD save
    close_cycle();
    listing.upgrade_to_writer(); // WAIT save
    work += 7;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    store = new Store;
    tbb::global_control threads(tbb::global_control::max_allowed_parallelism, 3);
    tbb::task_arena arena(3);
    arena.enqueue([] { work += 8; });
    while (!work) usleep(1000);
    START(post), START(audit), START(lookup), START(compact), START(late_reader), START(load), START(save);
    return ready_and_ticking();
}
