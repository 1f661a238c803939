// A reader of a Rust RwLock wants a Mutex whose holder wants to write. Healthy: "lookup" is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["lookup", "reload"]}], "blocked": [], "orphaned": []}
use std::sync::{Barrier, Mutex, RwLock};
use std::{env, process, thread, time::Duration};

static ROUTES: RwLock<Vec<u32>> = RwLock::new(Vec::new());
static HITS: Mutex<usize> = Mutex::new(0);

fn lookup(staged: &Barrier, healthy: bool) {
    let routes = ROUTES.read().unwrap();
    staged.wait();
    if healthy {
        thread::sleep(Duration::from_secs(3600));
    }
    *HITS.lock().unwrap() += routes.len();
}

fn reload(staged: &Barrier) {
    let mut hits = HITS.lock().unwrap();
    staged.wait();
    ROUTES.write().unwrap().push(80);
    *hits = 0;
}

fn main() {
    let healthy = env::args().any(|arg| arg == "healthy");
    let staged: &Barrier = Box::leak(Box::new(Barrier::new(3)));
    thread::Builder::new().name("lookup".into()).spawn(move || lookup(staged, healthy)).unwrap();
    thread::Builder::new().name("reload".into()).spawn(move || reload(staged)).unwrap();
    staged.wait();
    println!("READY {}", process::id());
    thread::sleep(Duration::from_secs(3600));
}
