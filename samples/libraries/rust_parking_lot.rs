// parking_lot parks each waiter on a word of its own, in a table keyed by the lock's address. Decoy: a Condvar.
// NEEDS: librust-parking-lot-dev
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["post", "audit"]}, {"class": "wait", "threads": ["lookup", "compact"]}, {"class": "wait", "threads": ["load", "save"]}, {"class": "wait", "threads": ["plan", "review"]}, {"class": "wait", "threads": ["first_use", "second_use"]}], "blocked": ["late_reader"]}
mod scenes;
use parking_lot::{Condvar, Mutex, Once, ReentrantMutex, RwLock};
use scenes::*;
use std::hint::black_box;

static ACCOUNTS: Mutex<u64> = Mutex::new(0);
static JOURNAL: Mutex<u64> = Mutex::new(0);
static INDEX: RwLock<u64> = RwLock::new(0);
static FILES: Mutex<u64> = Mutex::new(0);
static MODULES: ReentrantMutex<u64> = ReentrantMutex::new(0);
static SETTINGS: RwLock<u64> = RwLock::new(0);
static SCHEDULE: RwLock<u64> = RwLock::new(0);
static NOTES: Mutex<u64> = Mutex::new(0);
static DRIVERS: Mutex<u64> = Mutex::new(0);
static PROBED: Once = Once::new();
static INBOX: (Mutex<bool>, Condvar) = (Mutex::new(false), Condvar::new());

fn post() {
    let mut first = ACCOUNTS.lock(); // HOLD post
    meet();
    *first += *JOURNAL.lock(); // WAIT post
}
fn audit() {
    let mut first = JOURNAL.lock(); // HOLD audit
    close_cycle();
    *first -= *ACCOUNTS.lock(); // WAIT audit
}
fn lookup() {
    let index = INDEX.read(); // HOLD lookup
    close_cycle();
    *FILES.lock() += *index; // WAIT lookup
}
fn compact() {
    let files = FILES.lock(); // HOLD compact
    *INDEX.write() += *files; // WAIT compact
}
fn late_reader() {
    black_box(*INDEX.read()); // WAIT late_reader
}
fn load() {
    let plugins = MODULES.lock(); // HOLD load
    meet();
    black_box(*plugins + *SETTINGS.read()); // WAIT load
}
fn save() {
    let mut settings = SETTINGS.write(); // HOLD save
    close_cycle();
    *settings += *MODULES.lock(); // WAIT save
}
fn plan() {
    let schedule = SCHEDULE.upgradable_read(); // HOLD plan
    meet();
    *NOTES.lock() += *schedule; // WAIT plan
}
fn review() {
    let mut notes = NOTES.lock(); // HOLD review
    close_cycle();
    *notes += *SCHEDULE.upgradable_read(); // WAIT review
}
fn probe() {
    close_cycle();
    *DRIVERS.lock() += 1; // WAIT first_use
}
fn first_use() {
    PROBED.call_once(probe); // HOLD first_use
    black_box(());
}
fn second_use() {
    let mut drivers = DRIVERS.lock(); // HOLD second_use
    PROBED.call_once(probe); // WAIT second_use
    *drivers += 2;
}
fn on_condvar() {
    let mut has_mail = INBOX.0.lock();
    while !*has_mail {
        INBOX.1.wait(&mut has_mail);
    }
}

fn main() {
    start("post", post);
    start("audit", audit);
    start("lookup", lookup);
    start("compact", compact);
    start("late_reader", late_reader);
    start("load", load);
    start("save", save);
    start("plan", plan);
    start("review", review);
    start("first_use", first_use);
    start("second_use", second_use);
    start("on_condvar", on_condvar);
    ready_and_ticking();
}
