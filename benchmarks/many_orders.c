/* Half a million distinct lock orders, all ascending, and so no cycle. */
#include <pthread.h>
#include <stdlib.h>

enum { LOCKS = 16384, DEPTH = 6, BAND = LOCKS / DEPTH };

static pthread_mutex_t cell[LOCKS];

int main(void) {
    for (int round = 0; round < 100000; round++) {
        int held[DEPTH];
        for (int level = 0; level < DEPTH; level++) {
            held[level] = level * BAND + rand() % BAND;
            pthread_mutex_lock(&cell[held[level]]);
        }
        for (int level = 0; level < DEPTH; level++)
            pthread_mutex_unlock(&cell[held[level]]);
    }
}
