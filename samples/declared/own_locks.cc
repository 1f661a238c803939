// Three home-made locks, which gdbdl.toml declares. None sleeps on its own address, and two never wake anyone.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["post", "audit"]}, {"class": "wait", "threads": ["lookup", "compact"]}, {"class": "wait", "threads": ["retry"]}], "blocked": ["late_reader"]}
#include "../libraries/scenes.h"
#include <atomic>
#include <condition_variable>
#include <mutex>

#define OUT_OF_LINE __attribute__((noipa))

// Polls, with a nap between two tries if it has been given one.
struct latch { const char *taken_for; std::atomic<bool> taken; int nap; };
extern "C" OUT_OF_LINE bool latch_trylock(const char *purpose, latch *self) {
    if (self->taken.exchange(true)) return false;
    self->taken_for = purpose;
    return true;
}
extern "C" OUT_OF_LINE void latch_lock(const char *purpose, latch *self) {
    while (!latch_trylock(purpose, self))
        if (self->nap) usleep(self->nap);
}
extern "C" OUT_OF_LINE void latch_unlock(const char *, latch *self) { self->taken = false; }

// The waiters of all these locks share one condition variable.
static std::mutex guard;
static std::condition_variable changed;
namespace db {
class TableLock {
    int readers = 0, writers_waiting = 0;
    bool written = false;

public:
    OUT_OF_LINE void lock_for_reading() {
        std::unique_lock held(guard);
        while (written || writers_waiting) changed.wait(held);
        readers++;
    }
    OUT_OF_LINE void lock_for_writing() {
        std::unique_lock held(guard);
        for (writers_waiting++; written || readers;) changed.wait(held);
        writers_waiting--, written = true;
    }
    OUT_OF_LINE void end_reading() {
        std::lock_guard held(guard);
        readers--, changed.notify_all();
    }
    OUT_OF_LINE void end_writing() {
        std::lock_guard held(guard);
        written = false, changed.notify_all();
    }
};
} // namespace db

// Optimised, ticket_lock ends in a tail call, and so is not on its waiter's stack.
struct ticket { long issued; sem_t turn; };
static OUT_OF_LINE void ticket_lock(ticket *self) { sem_wait(&self->turn); }
static OUT_OF_LINE void ticket_unlock(ticket *self) { sem_post(&self->turn); }

static latch accounts, journal;
static db::TableLock rows, files;
static ticket queue;
static volatile long work;

static void post() {
    latch_lock("post", &accounts); // HOLD post
    meet();
    latch_lock("post", &journal); // WAIT post
    latch_unlock("post", &journal);
    latch_unlock("post", &accounts);
}
static void audit() {
    if (!latch_trylock("audit", &journal)) return; // HOLD audit
    close_cycle();
    latch_lock("audit", &accounts); // WAIT audit
    latch_unlock("audit", &accounts);
    latch_unlock("audit", &journal);
}
static void lookup() {
    rows.lock_for_reading(); // HOLD lookup
    close_cycle();
    files.lock_for_reading(); // WAIT lookup
    files.end_reading();
    rows.end_reading();
}
static void slow_reader() {
    rows.lock_for_reading(); // HOLD slow_reader
    pause();
    rows.end_reading();
}
static void compact() {
    files.lock_for_writing(); // HOLD compact
    rows.lock_for_writing(); // WAIT compact
    rows.end_writing();
    files.end_writing();
}
static void late_reader() {
    rows.lock_for_reading(); // WAIT late_reader
    rows.end_reading();
    work += 1;
}
static void retry() {
    ticket_lock(&queue); // HOLD retry
    close_cycle();
    ticket_lock(&queue); // WAIT retry
    ticket_unlock(&queue);
    ticket_unlock(&queue);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    journal.nap = 200;
    sem_init(&queue.turn, 0, 1);
    START(post), START(audit), START(retry);
    START(lookup), START(slow_reader), START(compact), START(late_reader);
    return ready_and_ticking();
}
