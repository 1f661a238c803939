// Each thread waits for one lock that main holds, and is named after the way to it.
use std::sync::{Arc, Mutex, OnceLock, RwLock};
use std::thread::{self, Builder};

struct Store {
    rows: u64,
    index: RwLock<Vec<u64>>,
}

static QUEUE: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static STORE: Store = Store { rows: 1, index: RwLock::new(Vec::new()) };
static LATE: OnceLock<Mutex<u32>> = OnceLock::new();

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) {
    Builder::new().name(name.into()).spawn(body).unwrap();
}

#[inline(never)]
fn count(store: Arc<Store>) {
    let size = store.index.write().unwrap().len() as u64;
    println!("{}", size + store.rows);
}

#[inline(never)]
fn add(pair: &(u64, Mutex<u64>)) {
    *pair.1.lock().unwrap() += pair.0;
}

fn main() {
    let store = Arc::new(Store { rows: 2, index: RwLock::new(Vec::new()) });
    let pair: &'static _ = Box::leak(Box::new((3, Mutex::new(4))));
    let late = LATE.get_or_init(|| Mutex::new(5));
    let _held = (QUEUE.lock(), STORE.index.write(), late.lock(), store.index.write(), pair.1.lock());
    spawn("static", || QUEUE.lock().unwrap().push(1));
    spawn("field", || STORE.index.write().unwrap().push(1));
    spawn("lazy", || *LATE.get().unwrap().lock().unwrap() += 1);
    let store = store.clone();
    spawn("arc", || count(store));
    spawn("tuple", || add(pair));
    println!("READY {}", std::process::id());
    loop {
        thread::sleep(std::time::Duration::from_secs(3600));
    }
}
