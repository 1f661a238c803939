// Two semaphores, used as locks, in opposite orders. "timer" keeps its link in a register that sem_wait does not save.
// EXPECT: {"verdict": "suspected", "cycles": []}
#include "../stage.h"

static sem_t state, queue;
static struct link {
    sem_t *state, *queue;
} uplink = {&state, &queue};

#ifdef __x86_64__
#define UNSAVED __asm__("r15")
#else
#define UNSAVED
#endif

static void timer(void *arg) {
    register struct link *self UNSAVED = arg;
    sem_wait(self->state); // HOLD timer
    meet();
    __asm__ volatile("" : "+r"(self));
    sem_wait(self->queue); // WAIT timer
    __asm__ volatile("" : "+r"(self));
    sem_post(self->queue);
    sem_post(self->state);
}

static void sender(void *arg) {
    sem_wait(&queue); // HOLD sender
    sem_wait(&state); // WAIT sender
    sem_post(&state);
    sem_post(&queue);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    sem_init(&state, 0, 1), sem_init(&queue, 0, 1);
    start("timer", timer, &uplink);
    start("sender", sender, NULL);
    return ready();
}
