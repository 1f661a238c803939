// Two std::threads join each other. Healthy: only one joins, and the other sleeps.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["producer", "consumer"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <thread>

static std::thread producer, consumer;

static void produce() {
    meet();
    consumer.join(); // WAIT producer
    puts("consumer finished");
}

static void consume() {
    meet();
    if (healthy) idle();
    producer.join(); // WAIT consumer
    puts("producer finished");
}

int main(int argc, char **argv) {
    stage(argc, argv);
    producer = std::thread(produce);
    consumer = std::thread(consume);
    pthread_setname_np(producer.native_handle(), "producer");
    pthread_setname_np(consumer.native_handle(), "consumer");
    return ready();
}
