// absl::Mutex parks each waiter on a word of its own. Decoys: threads that wait for a condition, not for a holder.
// NEEDS: libabsl-dev pkg-config
// BUILD: $(pkg-config --libs absl_synchronization)
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["post", "audit"]}, {"class": "wait", "threads": ["lookup", "compact"]}, {"class": "wait", "threads": ["resolve"]}, {"class": "wait", "threads": ["drain", "fill"]}], "blocked": ["insert", "late_reader"]}
#include "scenes.h"
#include <absl/synchronization/mutex.h>
#include <absl/synchronization/notification.h>

static absl::Mutex accounts, journal, hosts, inbox, queue, totals;
static struct Store { long size; absl::Mutex index, files; } *store;
static absl::CondVar arrived;
static absl::Notification stopping;
static volatile long work;
static bool has_mail;

static void post() {
    absl::MutexLock first(&accounts); // HOLD post
    meet();
    absl::MutexLock second(&journal); // WAIT post
    work += 1;
}
static void audit() {
    journal.Lock(); // HOLD audit
    close_cycle();
    accounts.Lock(); // WAIT audit
    work += 2;
    accounts.Unlock();
    journal.Unlock();
}
static void lookup() {
    absl::ReaderMutexLock reading(&store->index); // HOLD lookup
    close_cycle();
    absl::MutexLock opening(&store->files); // WAIT lookup
    work += 3;
}
static void slow_reader() {
    absl::ReaderMutexLock reading(&store->index); // HOLD slow_reader
    pause();
    work += 4;
}
static void compact() {
    absl::MutexLock moving(&store->files); // HOLD compact
    absl::MutexLock rewriting(&store->index); // WAIT compact
    work += 5;
}
static void insert() {
    absl::MutexLock appending(&store->files); // WAIT insert
    work += 6;
}
static void late_reader() {
    absl::ReaderMutexLock reading(&store->index); // WAIT late_reader
    work += 7;
}
static void resolve() {
    absl::ReaderMutexLock reading(&hosts); // HOLD resolve
    close_cycle();
    absl::WriterMutexLock writing(&hosts); // WAIT resolve
    work += 8;
}
static void drain() {
    absl::MutexLock counting(&totals); // HOLD drain
    close_cycle();
    absl::MutexLock taking(&queue, absl::Condition(&has_mail)); // WAIT drain
    work += 10;
}
static void fill() {
    absl::MutexLock adding(&queue); // HOLD fill
    absl::MutexLock counting(&totals); // WAIT fill
    work += 11;
}
static void on_condition() {
    absl::MutexLock held(&inbox, absl::Condition(&has_mail));
    work += 9;
}
static void on_condvar() {
    absl::MutexLock held(&inbox);
    while (!has_mail) arrived.Wait(&inbox);
}
static void on_stop() { stopping.WaitForNotification(); }

int main(int argc, char **argv) {
    stage(argc, argv);
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore); // as in a release build of Abseil
    store = new Store;
    START(post), START(audit), START(resolve), START(drain), START(fill);
    START(lookup), START(slow_reader), START(compact), START(insert), START(late_reader);
    START(on_condition), START(on_condvar), START(on_stop);
    return ready_and_ticking();
}
