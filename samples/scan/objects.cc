// An inversion through a virtual call, a leak by an exception, and a relock through a callback.
// Beside them: a recursive member, std::scoped_lock, a condition wait, and accounts that are locked in order.
// SCAN: ["leak in Session::parse", "order-inversion of Registry::mutex, Session::mutex", "relock in Queue::each"]
#include <condition_variable>
#include <mutex>
#include <stdexcept>
#include <thread>

#define NOINLINE __attribute__((noinline))
static volatile int work;

struct Listener {
    virtual ~Listener() = default;
    virtual void changed() = 0;
};

struct Registry {
    Listener *listener;
    std::mutex mutex;
    NOINLINE void notify() {
        std::lock_guard guard(mutex);
        listener->changed();
    }
    NOINLINE void remove() {
        std::lock_guard guard(mutex);
        work = 0;
    }
};

struct Session : Listener {
    Registry *registry;
    std::mutex mutex, input;
    void changed() override {
        std::unique_lock guard(mutex);
        work = 1;
    }
    NOINLINE void close() {
        std::unique_lock guard(mutex);
        registry->remove();
    }
    NOINLINE void parse(int size) {
        input.lock();
        if (size < 0) throw std::runtime_error("size");
        work = size;
        input.unlock();
    }
};

struct Queue {
    std::mutex mutex;
    std::condition_variable filled;
    std::recursive_mutex history;
    NOINLINE void each(void (*visit)(Queue *)) {
        std::lock_guard guard(mutex);
        visit(this);
    }
    NOINLINE void pop() {
        std::unique_lock guard(mutex);
        filled.wait(guard, [] { return work > 0; });
    }
    NOINLINE void note(int depth) {
        std::lock_guard guard(history);
        if (depth) note(depth - 1);
    }
};

struct Account {
    int id;
    std::mutex mutex;
};

static NOINLINE void both(Account &a, Account &b) {
    std::scoped_lock guard(a.mutex, b.mutex);
    work = a.id;
}

static NOINLINE void ordered(Account &a, Account &b) {
    if (a.id < b.id) {
        std::lock_guard first(a.mutex), second(b.mutex);
    } else {
        std::lock_guard first(b.mutex), second(a.mutex);
        work = 2;
    }
}

int main() {
    auto session = new Session;
    auto queue = new Queue;
    static Account left{1}, right{2};
    session->registry = new Registry{session};
    for (int i = 0; i < 2; i++) {
        std::thread([=] {
            session->registry->notify();
            session->close();
            try {
                session->parse(work);
            } catch (const std::exception &) {
            }
            queue->note(work);
            both(left, right), both(right, left), ordered(left, right), ordered(right, left);
            queue->each([](Queue *queue) { queue->pop(); });
        }).detach();
    }
}
