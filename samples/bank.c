/* A bank that hangs: posting takes the accounts and then the journal, and the audit does the reverse. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

static pthread_mutex_t accounts = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t journal = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t bad_luck; /* makes the unlucky timing happen in every run */
long balance, entries;

static void *post(void *arg) {
    pthread_mutex_lock(&accounts);
    pthread_barrier_wait(&bad_luck);
    pthread_mutex_lock(&journal);
    balance += 100;
    entries++;
    pthread_mutex_unlock(&journal);
    pthread_mutex_unlock(&accounts);
    return arg;
}

static void *audit(void *arg) {
    pthread_mutex_lock(&journal);
    pthread_barrier_wait(&bad_luck);
    pthread_mutex_lock(&accounts);
    printf("%ld entries add up to %ld\n", entries, balance);
    pthread_mutex_unlock(&accounts);
    pthread_mutex_unlock(&journal);
    return arg;
}

static void *teller(void *arg) {
    pthread_mutex_lock(&accounts);
    printf("your balance is %ld\n", balance);
    pthread_mutex_unlock(&accounts);
    return arg;
}

static void *mailer(void *arg) {
    while (sleep(3600) == 0) puts("statements sent");
    return arg;
}

static void start(const char *name, void *(*body)(void *)) {
    pthread_t thread;
    pthread_create(&thread, NULL, body, NULL);
    pthread_setname_np(thread, name);
}

int main(void) {
    pthread_barrier_init(&bad_luck, NULL, 3);
    start("post", post);
    start("audit", audit);
    pthread_barrier_wait(&bad_luck);
    for (int i = 0; i < 4; i++) start("teller", teller);
    for (int i = 0; i < 2; i++) start("mailer", mailer);
    printf("READY %d\n", getpid());
    fflush(stdout);
    for (;;) pause();
}
