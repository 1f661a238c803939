// Takes and releases read locks as its input says: "+3" takes rwlock[3], "-3" releases it, and "?0" is answered.
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

pthread_rwlock_t rwlock[64];

int main(void) {
    dprintf(1, "READY %d\n", getpid());
    char order;
    for (int index; scanf(" %c%d", &order, &index) == 2;) {
        if (order == '+') pthread_rwlock_rdlock(&rwlock[index]);
        if (order == '-') pthread_rwlock_unlock(&rwlock[index]);
        if (order == '?') dprintf(1, "done\n");
    }
}
