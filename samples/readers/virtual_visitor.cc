// A registry calls its observers under a shared lock, through a virtual call and a std::function, and one of
// them subscribes another: an upgrade. Decoy: "watcher" also reads the registry, and sleeps.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "rwlock-self", "threads": ["publisher"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <functional>
#include <mutex>
#include <shared_mutex>
#include <vector>

struct Observer { virtual void notify() = 0; };

class Registry {
    std::shared_mutex mu_;
    std::vector<Observer *> observers_;
public:
    void subscribe(Observer *observer) {
        std::unique_lock lock(mu_); // WAIT publisher
        observers_.push_back(observer);
    }
    NOINLINE void each(const std::function<void(Observer &)> &visit) {
        std::shared_lock lock(mu_); // HOLD publisher watcher
        for (Observer *observer : observers_) visit(*observer);
    }
};
static Registry *registry;

struct Spawner : Observer {
    void notify() override { registry->subscribe(new Spawner); }
};

int main(int argc, char **argv) {
    stage(argc, argv);
    registry = new Registry;
    registry->subscribe(new Spawner);
    start("watcher", [](void *) { registry->each([](Observer &) { sleep(3600); }); }, nullptr);
    start("publisher", [](void *) { registry->each([](Observer &observer) { observer.notify(); }); }, nullptr);
    return ready();
}
