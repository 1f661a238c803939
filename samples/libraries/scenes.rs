//! Staging for the Rust samples, as in stage.h and scenes.h.
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::channel;
use std::{env, fs, process, thread, time::Duration};

static ALL_STARTED: AtomicBool = AtomicBool::new(false);

/// Stay here until every thread has been started.
#[inline(never)]
pub fn meet() {
    while !ALL_STARTED.load(SeqCst) {
        thread::sleep(Duration::from_millis(5));
    }
}

/// Goes before the wait that closes a cycle. The healthy twin stays here, so that the others wait for a slow holder.
#[inline(never)]
pub fn close_cycle() {
    meet();
    if env::args().any(|argument| argument == "healthy") {
        thread::sleep(Duration::from_secs(3600));
    }
}

/// Start a thread and let it run until it sleeps.
pub fn start(name: &str, body: fn()) {
    let (sender, receiver) = channel();
    let run = move || {
        sender.send(fs::canonicalize("/proc/thread-self/stat").unwrap()).unwrap();
        body()
    };
    thread::Builder::new().name(name.into()).spawn(run).unwrap();
    let stat = receiver.recv().unwrap();
    while !fs::read_to_string(&stat).unwrap().contains(") S ") {
        thread::sleep(Duration::from_millis(1));
    }
}

pub fn ready_and_ticking() {
    ALL_STARTED.store(true, SeqCst);
    println!("READY {}", process::id());
    loop {
        thread::sleep(Duration::from_millis(200));
    }
}
