// Deposits and withdrawals have a recursive mutex each, and two transactions nest them in opposite orders.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["pay_in", "pay_out"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t deposit_lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_mutex_t withdraw_lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static volatile long credits, debits;

static void deposit(long amount) {
    pthread_mutex_lock(&deposit_lock); // WAIT pay_out
    credits += amount;
    pthread_mutex_unlock(&deposit_lock);
}

static void withdraw(long amount) {
    pthread_mutex_lock(&withdraw_lock); // WAIT pay_in
    debits += amount;
    pthread_mutex_unlock(&withdraw_lock);
}

static void pay_in(void *arg) {
    pthread_mutex_lock(&deposit_lock); // HOLD pay_in
    deposit(100);
    meet();
    withdraw(100);
    pthread_mutex_unlock(&deposit_lock);
}

static void pay_out(void *arg) {
    pthread_mutex_lock(&withdraw_lock); // HOLD pay_out
    withdraw(40);
    meet();
    deposit(40);
    pthread_mutex_unlock(&withdraw_lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("pay_in", pay_in, NULL);
    start("pay_out", pay_out, NULL);
    return ready();
}
