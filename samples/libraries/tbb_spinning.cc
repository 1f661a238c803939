// oneTBB's mutexes that never sleep. Each is paired with a pthread mutex, so that only one thread of a cycle spins.
// NEEDS: libtbb-dev
// BUILD: -ltbb
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["spin_holder", "spin_waiter"]}, {"class": "wait", "threads": ["rw_holder", "rw_waiter"]}, {"class": "wait", "threads": ["queue_holder", "queue_waiter"]}, {"class": "wait", "threads": ["qrw_holder", "qrw_waiter"]}, {"class": "wait", "threads": ["rtm_holder", "rtm_waiter"]}]}
#include "scenes.h"
#include <mutex>
#include <oneapi/tbb/queuing_mutex.h>
#include <oneapi/tbb/queuing_rw_mutex.h>
#include <oneapi/tbb/spin_mutex.h>
#include <oneapi/tbb/spin_rw_mutex.h>

static tbb::spin_mutex counters;
static tbb::spin_rw_mutex table;
static tbb::queuing_mutex orders;
static tbb::queuing_rw_mutex prices;
static tbb::speculative_spin_mutex totals;
static std::mutex logs[5];
static volatile long work;

static void spin_holder() {
    tbb::spin_mutex::scoped_lock held(counters); // HOLD spin_holder
    close_cycle();
    std::lock_guard logging(logs[0]); // WAIT spin_holder
    work += 1;
}
static void spin_waiter() {
    std::lock_guard logging(logs[0]); // HOLD spin_waiter
    meet();
    tbb::spin_mutex::scoped_lock held(counters); // WAIT spin_waiter
    work += 2;
}
static void rw_holder() {
    tbb::spin_rw_mutex::scoped_lock reading(table, false); // HOLD rw_holder
    close_cycle();
    std::lock_guard logging(logs[1]); // WAIT rw_holder
    work += 3;
}
static void rw_waiter() {
    std::lock_guard logging(logs[1]); // HOLD rw_waiter
    meet();
    tbb::spin_rw_mutex::scoped_lock writing(table); // WAIT rw_waiter
    work += 4;
}
static void queue_holder() {
    tbb::queuing_mutex::scoped_lock held(orders); // HOLD queue_holder
    close_cycle();
    std::lock_guard logging(logs[2]); // WAIT queue_holder
    work += 5;
}
static void queue_waiter() {
    std::lock_guard logging(logs[2]); // HOLD queue_waiter
    meet();
    tbb::queuing_mutex::scoped_lock held(orders); // WAIT queue_waiter
    work += 6;
}
static void qrw_holder() {
    tbb::queuing_rw_mutex::scoped_lock reading(prices, false); // HOLD qrw_holder
    close_cycle();
    std::lock_guard logging(logs[3]); // WAIT qrw_holder
    work += 7;
}
static void qrw_waiter() {
    std::lock_guard logging(logs[3]); // HOLD qrw_waiter
    meet();
    tbb::queuing_rw_mutex::scoped_lock writing(prices); // WAIT qrw_waiter
    work += 8;
}
static void rtm_holder() {
    tbb::speculative_spin_mutex::scoped_lock held(totals); // HOLD rtm_holder
    close_cycle();
    std::lock_guard logging(logs[4]); // WAIT rtm_holder
    work += 9;
}
static void rtm_waiter() {
    std::lock_guard logging(logs[4]); // HOLD rtm_waiter
    meet();
    tbb::speculative_spin_mutex::scoped_lock held(totals); // WAIT rtm_waiter
    work += 10;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    START(spin_holder), START(spin_waiter), START(rw_holder), START(rw_waiter);
    START(queue_holder), START(queue_waiter), START(qrw_holder), START(qrw_waiter);
    START(rtm_holder), START(rtm_waiter);
    return ready_and_ticking();
}
