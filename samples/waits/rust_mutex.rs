// Two Rust mutexes, which record no owner, in opposite orders. Healthy: "refund" is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["charge", "refund"]}], "blocked": [], "orphaned": []}
use std::sync::{Arc, Barrier, Mutex};
use std::{env, process, thread, time::Duration};

fn main() {
    let healthy = env::args().any(|arg| arg == "healthy");
    let shared = Arc::new((Mutex::new(100_i64), Mutex::new(Vec::new()), Barrier::new(3)));
    let (for_charge, for_refund) = (shared.clone(), shared.clone());

    let charge = move || {
        let (balance, history, staged) = &*for_charge;
        let mut balance = balance.lock().unwrap();
        staged.wait();
        let mut history = history.lock().unwrap();
        *balance -= 10;
        history.push(*balance);
    };
    let refund = move || {
        let (balance, history, staged) = &*for_refund;
        let mut history = history.lock().unwrap();
        staged.wait();
        if healthy {
            thread::sleep(Duration::from_secs(3600));
        }
        let mut balance = balance.lock().unwrap();
        *balance += 10;
        history.push(*balance);
    };
    thread::Builder::new().name("charge".into()).spawn(charge).unwrap();
    thread::Builder::new().name("refund".into()).spawn(refund).unwrap();
    shared.2.wait();
    println!("READY {}", process::id());
    thread::sleep(Duration::from_secs(3600));
}
