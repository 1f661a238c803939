// Eight tellers move money between 200 accounts, and lock the source first. Millions of cycles, one bug.
// PREDICT: {"transfer": "mutex"}
#include "turns.h"

#define ACCOUNTS 200

static struct account {
    pthread_mutex_t lock;
    long balance;
} accounts[ACCOUNTS];

static void transfer(struct account *from, struct account *to) {
    LOCK(from->lock); // HOLD transfer
    LOCK(to->lock); // WAIT transfer
    from->balance--;
    to->balance++;
    UNLOCK(to->lock);
    UNLOCK(from->lock);
}

static void teller(void *arg) {
    for (int i = 0; i < 1000; i++) {
        int from = random() % ACCOUNTS;
        transfer(&accounts[from], &accounts[(from + 1 + random() % (ACCOUNTS - 1)) % ACCOUNTS]);
    }
}

int main(void) {
    for (int i = 0; i < 8; i++) turn("teller", teller, NULL);
}
