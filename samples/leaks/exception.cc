// Account::withdraw() locks by hand, and an exception from check() leaves with the lock held. The account is on the heap.
// Healthy: a guard has the lock, and "teller" is merely slow.
// EXPECT: {"verdict": "suspected", "cycles": []}
#include "../stage.h"
#include <functional>
#include <mutex>
#include <stdexcept>

static NOINLINE void check(long balance) {
    if (balance < 0) throw std::range_error("overdrawn");
}

struct Account {
    long balance = 0;
    std::mutex mutex;

    NOINLINE void withdraw(long amount) {
        mutex.lock(); // TAKEN
        check(balance - amount); // LEAVES
        balance -= amount;
        mutex.unlock();
    }
    NOINLINE long audit(int seconds) {
        std::lock_guard<std::mutex> guard(mutex); // WAIT client
        sleep(seconds);
        return balance;
    }
};

static std::function<void()> job;

static NOINLINE void serve() {
    try {
        job();
    } catch (const std::exception &) {
    }
    job = nullptr;
}

static void teller(void *arg) {
    serve();
    idle();
}

static void client(void *account) {
    static_cast<Account *>(account)->balance = static_cast<Account *>(account)->audit(0);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    auto *account = new Account;
    job = [account] { healthy ? void(account->audit(3600)) : account->withdraw(5); };
    start("teller", teller, nullptr);
    start("client", client, account);
    announce();
    for (;;) sleep(1);
}
