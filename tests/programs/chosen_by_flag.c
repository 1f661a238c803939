// A bool chooses between two lock calls. The way that was taken also tested a global, which has changed since.
#include "../../samples/stage.h"
#include <stdbool.h>

pthread_mutex_t table = PTHREAD_MUTEX_INITIALIZER;
int in_transaction;
static volatile long sink;

NOINLINE void begin_and_relock(void) {
    in_transaction = 1;
    pthread_mutex_lock(&table);
    sink++;
}

NOINLINE void accept_row(bool writable) {
    if (writable) {
        if (in_transaction) return;
        pthread_mutex_lock(&table);  // to write
        sink += 2;
    } else {
        sink += 3;
        pthread_mutex_lock(&table);
        sink *= 5;
    }
    begin_and_relock();
    sink = writable;
    pthread_mutex_unlock(&table);
}

static void writer(void *arg) { accept_row(sink + rand() >= 0), sink++; }

int main(int argc, char **argv) {
    stage(argc, argv);
    start("writer", writer, NULL);
    return ready();
}
