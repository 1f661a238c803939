// A tokio task takes an asynchronous mutex twice.
fn main() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let accounts = tokio::sync::Mutex::new(0);
    runtime.block_on(async {
        let _held = accounts.lock().await;
        println!("READY {}", std::process::id());
        *accounts.lock().await += 1;
    });
}
