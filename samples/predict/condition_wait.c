// Every lock call takes `queue` before `stats`. But a condition wait retakes `queue` with `stats` still held.
// PREDICT: {"retake": "mutex"}
#include "turns.h"

MUTEX(queue);
MUTEX(stats);
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;

static void consume(void *arg) {
    struct timespec past = {0, 0};
    LOCK(queue);
    LOCK(stats); // HOLD retake
    pthread_cond_timedwait(&filled, &queue, &past); // WAIT retake
    UNLOCK(stats);
    UNLOCK(queue);
}

static void produce(void *arg) {
    LOCK(queue); // HOLD retake
    LOCK(stats); // WAIT retake
    UNLOCK(stats);
    UNLOCK(queue);
}

int main(void) {
    turn("consume", consume, NULL);
    turn("produce", produce, NULL);
}
