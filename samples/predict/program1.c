// Program 1 of Lu et al., "Deadlock detection of multithreaded programs based on lock-augmented segmentation graph".
// Four cycles, of which two are real. A's first pass holds G from before B starts, and B needs G first.
// B's q-then-p and C's p-then-q exclude each other through m and n, which each has held and released.
// PREDICT: {"second_pass": "mutex", "gates": "mutex"}
// DROP: ["held-across", "released-gate"]
#include "turns.h"

MUTEX(G); MUTEX(o1); MUTEX(o2);
MUTEX(m); MUTEX(n); MUTEX(p); MUTEX(q);
static struct actor *b;

static void thread_b(void *arg) {
    after(&cast[0]);
    LOCK(G);
    UNLOCK(G);
    LOCK(o2); // HOLD second_pass
    LOCK(o1); // WAIT second_pass
    UNLOCK(o1);
    UNLOCK(o2);
    LOCK(m); // HOLD gates
    LOCK(n); // WAIT gates
    UNLOCK(n);
    LOCK(q);
    LOCK(p);
    UNLOCK(p);
    UNLOCK(q);
    UNLOCK(m);
}

static void thread_a(void *arg) {
    for (int i = 0; i < 2; i++) {
        LOCK(G);
        if (!b) b = launch("B", thread_b, NULL);
        LOCK(o1); // HOLD second_pass
        LOCK(o2); // WAIT second_pass
        UNLOCK(o2);
        UNLOCK(o1);
        UNLOCK(G);
    }
}

static void thread_c(void *arg) {
    after(b);
    LOCK(n); // HOLD gates
    LOCK(m); // WAIT gates
    UNLOCK(m);
    LOCK(p);
    LOCK(q);
    UNLOCK(q);
    UNLOCK(p);
    UNLOCK(n);
}

int main(void) {
    struct actor *a = turn("A", thread_a, NULL), *c = launch("C", thread_c, NULL);
    pthread_join(a->thread, NULL);
    after(c);
}
