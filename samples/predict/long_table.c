// Three hundred philosophers: the only cycle goes through all of them.
// PREDICT: {"table": "mutex"}
#include "turns.h"

#define SEATS 300

static pthread_mutex_t forks[SEATS];
static sem_t fed;

static void *dine(void *seat) {
    LOCK(forks[(long)seat]); // HOLD table
    LOCK(forks[((long)seat + 1) % SEATS]); // WAIT table
    UNLOCK(forks[((long)seat + 1) % SEATS]);
    UNLOCK(forks[(long)seat]);
    sem_post(&fed);
    return NULL;
}

int main(void) {
    pthread_t diners[SEATS];
    sem_init(&fed, 0, 0);
    for (long seat = 0; seat < SEATS; seat++) {
        pthread_create(&diners[seat], NULL, dine, (void *)seat);
        sem_wait(&fed);
    }
    for (int seat = 0; seat < SEATS; seat++) pthread_join(diners[seat], NULL);
}
