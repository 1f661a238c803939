/* `scale KIND N` hangs N threads in a way that is costly to explain.
 *   R  read holders, each with a stack of its own, that want a mutex which the waiting writer holds
 *   W  a ring of read-held rwlocks
 *   c  pairs of threads, each pair in a deadlock
 *   d  the same pairs, 900 frames deep */
#include "../samples/stage.h"

static long count;
static char kind;
static pthread_mutex_t *mutexes;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER, *ring;
static pthread_barrier_t staged;
static volatile int sink;

static NOINLINE void lock_pair(long first, long second) {
    pthread_mutex_lock(mutexes + first);
    pthread_barrier_wait(&staged);
    pthread_mutex_lock(mutexes + second);
    pthread_mutex_unlock(mutexes + second);
    pthread_mutex_unlock(mutexes + first);
}

static NOINLINE void leaf(long index) {
    if (kind != 'R') return lock_pair(index, index ^ 1);
    pthread_barrier_wait(&staged);
    pthread_mutex_lock(mutexes);
    pthread_mutex_unlock(mutexes);
}

/* Each bit of `bits` picks the next frame's function, so that no two threads have the same stack. */
static NOINLINE void odd(long bits, int depth, long index);
static NOINLINE void even(long bits, int depth, long index) {
    depth ? (bits & 1 ? odd : even)(bits >> 1, depth - 1, index) : leaf(index);
    sink++;
}
static NOINLINE void odd(long bits, int depth, long index) {
    depth ? (bits & 1 ? odd : even)(bits >> 1, depth - 1, index) : leaf(index);
    sink += 2;
}

static void *reader(void *index) {
    pthread_rwlock_rdlock(&table);
    even((long)index, 12, (long)index);
    pthread_rwlock_unlock(&table);
    return NULL;
}

static void *ring_member(void *index) {
    pthread_rwlock_t *own = ring + (long)index, *next = ring + ((long)index + 1) % count;
    pthread_rwlock_rdlock(own);
    pthread_barrier_wait(&staged);
    pthread_rwlock_wrlock(next);
    pthread_rwlock_unlock(next);
    pthread_rwlock_unlock(own);
    return NULL;
}

static void *shallow(void *index) {
    lock_pair((long)index, (long)index ^ 1);
    return NULL;
}

static void *deep(void *index) {
    even((long)index, 900, (long)index);
    return NULL;
}

int main(int argc, char **argv) {
    pthread_attr_t small;
    pthread_t thread;
    if (argc != 3) return 2;
    stage(argc, argv);
    kind = *argv[1], count = atol(argv[2]);
    mutexes = calloc(count + 1, sizeof *mutexes), ring = calloc(count, sizeof *ring);
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, kind == 'd' ? 128 << 10 : 32 << 10);
    pthread_barrier_init(&staged, NULL, count + 1);
    if (kind == 'R') pthread_mutex_lock(mutexes);
    void *(*body)(void *) = kind == 'R' ? reader : kind == 'W' ? ring_member : kind == 'c' ? shallow : deep;
    for (long index = 0; index < count; index++)
        if (pthread_create(&thread, &small, body, (void *)index)) abort();
    pthread_barrier_wait(&staged);
    announce();
    if (kind == 'R') pthread_rwlock_wrlock(&table);
    idle();
}
