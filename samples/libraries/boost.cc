// boost::shared_mutex, with upgrades. An upgrade lock admits readers and keeps out other upgraders.
// NEEDS: libboost-thread-dev
// BUILD: -lboost_thread
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["post", "audit"]}, {"class": "wait", "threads": ["lookup", "refresh"]}, {"class": "wait", "threads": ["plan", "review"]}, {"class": "wait", "threads": ["walk", "prune"]}], "blocked": ["bystander"]}
#include "scenes.h"
#include <boost/thread/lock_types.hpp>
#include <boost/thread/shared_mutex.hpp>

using Reading = boost::shared_lock<boost::shared_mutex>;
using Writing = boost::unique_lock<boost::shared_mutex>;
using Upgradable = boost::upgrade_lock<boost::shared_mutex>;

static boost::shared_mutex accounts, journal, schedule, notes, tree;
static struct Cache { long size; boost::shared_mutex entries, statistics; } *cache;
static volatile long work;

static void post() {
    Writing first(accounts); // HOLD post
    meet();
    Reading second(journal); // WAIT post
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
    Reading reading(cache->entries); // HOLD lookup
    close_cycle();
    Writing counting(cache->statistics); // WAIT lookup
    work += 3;
}
static void refresh() {
    Writing counting(cache->statistics); // HOLD refresh
    Upgradable checking(cache->entries);
    boost::upgrade_to_unique_lock<boost::shared_mutex> writing(checking); // WAIT refresh
    work += 4;
}
static void plan() {
    Upgradable checking(schedule); // HOLD plan
    meet();
    Writing noting(notes); // WAIT plan
    work += 5;
}
static void review() {
    Reading reading(notes); // HOLD review
    close_cycle();
    Upgradable checking(schedule); // WAIT review
    work += 6;
}
// It reads `schedule`, and so is not in the way of `review`.
static void bystander() {
    Reading reading(schedule);
    meet();
    Writing noting(notes); // WAIT bystander
    work += 7;
}
static void walk() {
    Reading outer(tree); // HOLD walk
    close_cycle();
    Reading inner(tree); // WAIT walk
    work += 8;
}
static void prune() {
    Writing writing(tree); // WAIT prune
    work += 9;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    cache = new Cache;
    START(post), START(audit), START(lookup), START(refresh);
    START(plan), START(review), START(bystander), START(walk), START(prune);
    return ready_and_ticking();
}
