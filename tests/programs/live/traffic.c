/* Heavy, healthy lock traffic: `traffic KIND...`, or `traffic all`. No schedule of it can hang.
 * A kind that is named twice gets twice the threads. Other arguments add a pair of threads: see `pairs`. */
#include "../../../samples/stage.h"
#include <malloc.h>

static pthread_mutex_t mutexes[4], gate, gated[2], tried[2], timed[2], shared, queue, mixed_mutex, stuck[2];
static pthread_rwlock_t rwlocks[3], mixed_rwlock, thoroughfare;
static pthread_spinlock_t spinlocks[2];
static pthread_cond_t turned;
static FILE *sink;
static volatile long sum;
static volatile bool overlapping;

static void work(unsigned *seed) {
    for (int i = rand_r(seed) % 2000; i; i--) sum++;
    if (rand_r(seed) % 16 == 0) usleep(rand_r(seed) % 300);
}

static void ordered(long id, unsigned *seed) {
    int first = rand_r(seed) % 3, second = first + 1 + rand_r(seed) % (3 - first);
    pthread_mutex_lock(&mutexes[first]);
    pthread_mutex_lock(&mutexes[second]);
    work(seed);
    pthread_mutex_unlock(&mutexes[first]);
    pthread_mutex_unlock(&mutexes[second]);
}

static void read_or_write(pthread_rwlock_t *lock, long id, unsigned *seed) {
    if (id < 2) {
        pthread_rwlock_wrlock(lock);
        work(seed);
    } else {
        pthread_rwlock_rdlock(lock);
        usleep(rand_r(seed) % (id == 2 ? 40000 : 3000));
    }
    pthread_rwlock_unlock(lock);
}

static void prefer_reader(long id, unsigned *seed) { read_or_write(&rwlocks[0], id, seed); }
static void prefer_writer(long id, unsigned *seed) { read_or_write(&rwlocks[1], id, seed); }
static void nonrecursive(long id, unsigned *seed) { read_or_write(&rwlocks[2], id, seed); }

static void pass_through(long id, unsigned *seed) {
    read_or_write(&thoroughfare, 3, seed);
    usleep(rand_r(seed) % 3000);
}

/* One of them takes its next read before it lets go of the last, so that a writer never finds a gap. */
static void overlap(long id, unsigned *seed) {
    if (id) return pass_through(id, seed);
    pthread_rwlock_rdlock(&thoroughfare);
    if (overlapping) pthread_rwlock_unlock(&thoroughfare);
    overlapping = true;
    usleep(1000);
}

static void queue_inside(long id, unsigned *seed) {
    pthread_rwlock_rdlock(&thoroughfare);
    pthread_mutex_lock(&shared);
    usleep(rand_r(seed) % 500);
    pthread_mutex_unlock(&shared);
    pthread_rwlock_unlock(&thoroughfare);
    usleep(rand_r(seed) % 6000);
}

/* A reader wants the mutex just after it lets go, so stale readings look like a cycle with the writer. */
static void mixed(long id, unsigned *seed) {
    if (id % 2) {
        pthread_rwlock_rdlock(&mixed_rwlock);
        usleep(rand_r(seed) % 2000);
        pthread_rwlock_unlock(&mixed_rwlock);
    }
    pthread_mutex_lock(&mixed_mutex);
    if (id % 2 == 0) {
        pthread_rwlock_wrlock(&mixed_rwlock);
        pthread_rwlock_unlock(&mixed_rwlock);
    }
    pthread_mutex_unlock(&mixed_mutex);
}

/* Each lock is held alone, so a wait read a moment before its owner looks like a cycle. */
static void alternate(long id, unsigned *seed) {
    pthread_mutex_t *lock = &mutexes[rand_r(seed) % 2];
    pthread_mutex_lock(lock);
    usleep(50);
    pthread_mutex_unlock(lock);
}

static void trylock(long id, unsigned *seed) {
    pthread_mutex_lock(&tried[id % 2]);
    work(seed);
    if (!pthread_mutex_trylock(&tried[1 - id % 2])) pthread_mutex_unlock(&tried[1 - id % 2]);
    pthread_mutex_unlock(&tried[id % 2]);
}

static void timedlock(long id, unsigned *seed) {
    struct timespec deadline;
    pthread_mutex_lock(&timed[id % 2]);
    work(seed);
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_nsec += 1000000 + rand_r(seed) % 20000000;
    deadline.tv_sec += deadline.tv_nsec / 1000000000;
    deadline.tv_nsec %= 1000000000;
    if (!pthread_mutex_timedlock(&timed[1 - id % 2], &deadline)) pthread_mutex_unlock(&timed[1 - id % 2]);
    pthread_mutex_unlock(&timed[id % 2]);
    usleep(rand_r(seed) % 500);
}

static void behind_gate(long id, unsigned *seed) {
    pthread_mutex_lock(&gate);
    pthread_mutex_lock(&gated[id % 2]);
    work(seed);
    pthread_mutex_lock(&gated[1 - id % 2]);
    pthread_mutex_unlock(&gated[0]);
    pthread_mutex_unlock(&gated[1]);
    pthread_mutex_unlock(&gate);
}

static void allocate(long id, unsigned *seed) {
    void *volatile blocks[32];
    for (int i = 0; i < 32; i++) blocks[i] = malloc(2000 + rand_r(seed) % 60000);
    for (int i = 0; i < 32; i++) free(blocks[i]);
}

static void print(long id, unsigned *seed) {
    fprintf(sink, "%ld %f\n", id, rand_r(seed) / 7.0);
    fflush(id % 2 ? sink : NULL);
}

static void spin(long id, unsigned *seed) {
    if (id > 2) idle(); /* more would only burn their time slices */
    pthread_spin_lock(&spinlocks[id % 2]);
    for (int i = 0; i < 20000; i++) sum++;
    pthread_spin_unlock(&spinlocks[id % 2]);
    pthread_spin_lock(&spinlocks[1 - id % 2]);
    work(seed);
    pthread_spin_unlock(&spinlocks[1 - id % 2]);
}

static void *visit(void *arg) {
    pthread_mutex_lock(&shared);
    usleep(100);
    pthread_mutex_unlock(&shared);
    return arg;
}

static void short_lived(long id, unsigned *seed) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) pthread_create(&threads[i], NULL, visit, NULL);
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
}

#define THREADS 6

/* All but one sleep with no timeout, and so does the main thread. */
static void relay(long id, unsigned *seed) {
    static long turn;
    pthread_mutex_lock(&queue);
    while (turn % THREADS != id) pthread_cond_wait(&turned, &queue);
    turn++;
    pthread_cond_broadcast(&turned);
    pthread_mutex_unlock(&queue);
}

static struct {
    const char *name;
    void (*step)(long, unsigned *);
} kinds[] = {
    {"ordered", ordered}, {"alternate", alternate}, {"prefer-reader", prefer_reader}, {"prefer-writer", prefer_writer},
    {"nonrecursive", nonrecursive}, {"mixed", mixed}, {"trylock", trylock}, {"timedlock", timedlock},
    {"gate", behind_gate}, {"malloc", allocate}, {"stdio", print}, {"spin", spin}, {"short-lived", short_lived},
    {"relay", relay}, {"passing", pass_through}, {"queueing", queue_inside}, {"overlapping", overlap},
};

static void *repeat(void *arg) {
    long number = (long)arg;
    unsigned seed = number;
    name_thread(kinds[number / THREADS].name);
    for (;;) kinds[number / THREADS].step(number % THREADS, &seed);
}

static void invert(void *arg) {
    pthread_mutex_lock(&stuck[arg != NULL]);
    meet();
    pthread_mutex_lock(&stuck[arg == NULL]);
}

static void stuck_reader(void *arg) {
    pthread_rwlock_rdlock(&thoroughfare);
    meet();
    pthread_mutex_lock(&stuck[0]);
    pthread_mutex_unlock(&stuck[0]);
    pthread_rwlock_unlock(&thoroughfare);
}

static void timed_reader(void *arg) {
    struct timespec deadline = in_an_hour();
    pthread_rwlock_rdlock(&thoroughfare);
    meet();
    if (!pthread_mutex_timedlock(&stuck[0], &deadline)) pthread_mutex_unlock(&stuck[0]);
    pthread_rwlock_unlock(&thoroughfare);
}

static int (*volatile opener)(pthread_rwlock_t *) = pthread_rwlock_rdlock;

/* Nothing is left to show what it called, so only its future gives it away. */
static void traceless_reader(void *arg) {
    opener(&thoroughfare);
    opener = NULL;
    meet();
    pthread_mutex_lock(&stuck[0]);
    pthread_mutex_unlock(&stuck[0]);
    pthread_rwlock_unlock(&thoroughfare);
}

static void former_reader(void *arg) {
    pthread_rwlock_rdlock(&thoroughfare);
    meet();
    pthread_rwlock_unlock(&thoroughfare);
    pthread_mutex_lock(&stuck[0]);
    pthread_mutex_unlock(&stuck[0]);
}

static void retreating_reader(void *arg) {
    meet();
    for (int refused = 1; refused;) {
        struct timespec deadline;
        clock_gettime(CLOCK_REALTIME, &deadline);
        deadline.tv_sec += (deadline.tv_nsec += 100000000) / 1000000000;
        deadline.tv_nsec %= 1000000000;
        pthread_rwlock_rdlock(&thoroughfare);
        if (!(refused = pthread_mutex_timedlock(&stuck[0], &deadline))) pthread_mutex_unlock(&stuck[0]);
        pthread_rwlock_unlock(&thoroughfare);
    }
}

static void stuck_writer(void *arg) {
    pthread_mutex_lock(&stuck[0]);
    meet();
    pthread_rwlock_wrlock(&thoroughfare);
}

static void late_writer(void *arg) {
    pthread_mutex_lock(&stuck[0]);
    while (!overlapping) usleep(1000);
    pthread_rwlock_wrlock(&thoroughfare);
}

/* All but the first go through the rwlock that the kinds `passing`, `queueing` and `overlapping` read. */
static struct {
    const char *name;
    void (*left)(void *), (*right)(void *);
} pairs[] = {
    {"deadlock", invert, invert},
    {"read-deadlock", stuck_reader, stuck_writer},
    {"traceless-deadlock", traceless_reader, stuck_writer},
    {"timed-deadlock", timed_reader, stuck_writer},
    /* No deadlocks: the writer waits only for a gap between `overlapping` readers. */
    {"starved", former_reader, late_writer},
    {"retreating", retreating_reader, late_writer},
};

int main(int argc, char **argv) {
    pthread_t thread = pthread_self();
    stage(argc, argv);
    mallopt(M_ARENA_MAX, 2);
    sink = fopen("/dev/null", "w");
    for (int i = 0; i < 2; i++) pthread_spin_init(&spinlocks[i], 0);
    for (int preference = 0; preference < 3; preference++) {
        pthread_rwlockattr_t attributes;
        pthread_rwlockattr_init(&attributes);
        pthread_rwlockattr_setkind_np(&attributes, preference);
        pthread_rwlock_init(&rwlocks[preference], &attributes);
    }
    for (int i = 1; i < argc; i++) {
        for (size_t pair = 0; pair < sizeof pairs / sizeof *pairs; pair++)
            if (!strcmp(argv[i], pairs[pair].name))
                start("left", pairs[pair].left, NULL), start("right", pairs[pair].right, stuck);
        for (long number = 0; number < THREADS * sizeof kinds / sizeof *kinds; number++)
            if (!strcmp(argv[i], "all") || !strcmp(argv[i], kinds[number / THREADS].name))
                pthread_create(&thread, NULL, repeat, (void *)number);
    }
    announce();
    return pthread_join(thread, NULL);
}
