// Rust's own locks, with their guards in a variable, an Option, a struct and a future. Decoy: a Condvar.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["post", "audit"]}, {"class": "wait", "threads": ["flush", "reload"]}, {"class": "wait", "threads": ["scan", "task"]}, {"class": "wait", "threads": ["first_use", "second_use"]}]}
mod scenes;
use scenes::*;
use std::future::Future;
use std::hint::black_box;
use std::pin::Pin;
use std::sync::{Condvar, Mutex, MutexGuard, Once, RwLock};
use std::task::{Context, Poll, Waker};

static ACCOUNTS: Mutex<u64> = Mutex::new(0);
static JOURNAL: Mutex<u64> = Mutex::new(0);
static QUEUE: Mutex<u64> = Mutex::new(0);
static CONFIG: RwLock<u64> = RwLock::new(0);
static ROWS: Mutex<u64> = Mutex::new(0);
static SCHEMA: RwLock<u64> = RwLock::new(0);
static DRIVERS: Mutex<u64> = Mutex::new(0);
static PROBED: Once = Once::new();
static INBOX: (Mutex<bool>, Condvar) = (Mutex::new(false), Condvar::new());

fn post() {
    let mut first = ACCOUNTS.lock().unwrap(); // HOLD post
    meet();
    *first += *JOURNAL.lock().unwrap(); // WAIT post
}
fn audit() {
    let mut first = JOURNAL.lock().unwrap(); // HOLD audit
    close_cycle();
    *first -= *ACCOUNTS.lock().unwrap(); // WAIT audit
}

fn flush() {
    let settings = black_box(true).then(|| CONFIG.read().unwrap()); // HOLD flush
    close_cycle();
    let mut pending = QUEUE.lock().unwrap(); // WAIT flush
    *pending += settings.as_deref().unwrap_or(&1);
}
fn reload() {
    let mut pending = QUEUE.lock().unwrap(); // HOLD reload
    *pending += *CONFIG.write().unwrap(); // WAIT reload
}

struct Cursor {
    position: u64,
    rows: MutexGuard<'static, u64>,
}
#[inline(never)]
fn open_cursor() -> Box<Cursor> {
    let rows = ROWS.lock().unwrap(); // HOLD scan
    Box::new(Cursor { position: 0, rows })
}
fn scan() {
    let mut cursor = open_cursor();
    close_cycle();
    cursor.position = *SCHEMA.read().unwrap(); // WAIT scan
    *cursor.rows += black_box(cursor.position);
}

struct YieldOnce(bool);
impl Future for YieldOnce {
    type Output = ();
    fn poll(mut self: Pin<&mut Self>, _: &mut Context) -> Poll<()> {
        if std::mem::replace(&mut self.0, true) { Poll::Ready(()) } else { Poll::Pending }
    }
}
async fn migrate() {
    let mut schema = SCHEMA.write().unwrap(); // HOLD task
    YieldOnce(false).await;
    *schema += *ROWS.lock().unwrap(); // WAIT task
}
fn task() {
    let mut future: Pin<Box<dyn Future<Output = ()>>> = black_box(Box::pin(migrate()));
    while future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
}

fn probe() {
    close_cycle();
    *DRIVERS.lock().unwrap() += 1; // WAIT first_use
}
fn first_use() {
    PROBED.call_once(probe); // HOLD first_use
    black_box(());
}
fn second_use() {
    let mut drivers = DRIVERS.lock().unwrap(); // HOLD second_use
    PROBED.call_once(probe); // WAIT second_use
    *drivers += 2;
}

fn on_condvar() {
    let _mail = INBOX.1.wait_while(INBOX.0.lock().unwrap(), |has_mail| !*has_mail);
}

fn main() {
    start("post", post);
    start("audit", audit);
    start("flush", flush);
    start("reload", reload);
    start("scan", scan);
    start("task", task);
    start("first_use", first_use);
    start("second_use", second_use);
    start("on_condvar", on_condvar);
    ready_and_ticking();
}
