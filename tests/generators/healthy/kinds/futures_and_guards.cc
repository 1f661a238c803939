// A thread holds a guard and waits for a future, which a slow thread sets without that guard.
// NEAR: wait-while-holding
// VARY MUTEX: std::mutex | std::recursive_mutex | std::timed_mutex
// WEIGHT: 0.2
#include <future>
static MUTEX state;
static std::promise<int> answer;
static void visit() { std::lock_guard held(state); }
static void reply() { answer.set_value(0); }
static void slow() { later(reply); }
static void scene() {
    std::lock_guard held(state);
    start(visit), start(slow), ready();
    answer.get_future().get();
}
