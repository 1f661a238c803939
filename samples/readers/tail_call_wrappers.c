// With optimisation each wrapper is one jump into libc and leaves no frame, so its caller's line is right too.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["select", "drop"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct relation { long rows; pthread_rwlock_t latch; };
struct catalog { long version; pthread_mutex_t mutex; };
static struct catalog catalog;

NOINLINE void latch_shared(struct relation *r) { pthread_rwlock_rdlock(&r->latch); } // HOLD select
NOINLINE void latch_exclusive(struct relation *r) { pthread_rwlock_wrlock(&r->latch); } // WAIT drop
NOINLINE void unlatch(struct relation *r) { pthread_rwlock_unlock(&r->latch); }
NOINLINE void catalog_enter(struct catalog *c) { pthread_mutex_lock(&c->mutex); } // WAIT select // HOLD drop
NOINLINE void catalog_leave(struct catalog *c) { pthread_mutex_unlock(&c->mutex); }

static void select_rows(void *relation) {
    latch_shared(relation); // HOLD select
    meet();
    catalog_enter(&catalog); // WAIT select
    catalog.version++;
    catalog_leave(&catalog);
    unlatch(relation);
}

static void drop(void *relation) {
    catalog_enter(&catalog); // HOLD drop
    latch_exclusive(relation); // WAIT drop
    ((struct relation *)relation)->rows = 0;
    unlatch(relation);
    catalog_leave(&catalog);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    struct relation *relation = calloc(1, sizeof *relation);
    start("select", select_rows, relation);
    start("drop", drop, relation);
    return ready();
}
