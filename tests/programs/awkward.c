// A plain deadlock of two threads, beside something awkward that the first argument chooses.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["post", "audit"]}], "blocked": [], "orphaned": []}
#include "../../samples/stage.h"
#include <sys/mman.h>

static struct books {
    pthread_mutex_t accounts, journal;
} in_data = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
static pthread_mutex_t spare = PTHREAD_MUTEX_INITIALIZER;
static volatile int entries;

static void post(void *arg) {
    struct books *books = arg;
    pthread_mutex_lock(&books->accounts); // HOLD post
    meet();
    pthread_mutex_lock(&books->journal); // WAIT post
    entries++;
    pthread_mutex_unlock(&books->journal);
    pthread_mutex_unlock(&books->accounts);
}

static void audit(void *arg) {
    struct books *books = arg;
    pthread_mutex_lock(&books->journal); // HOLD audit
    meet();
    pthread_mutex_lock(&books->accounts); // WAIT audit
    entries--;
    pthread_mutex_unlock(&books->accounts);
    pthread_mutex_unlock(&books->journal);
}

static void queue(void *lock) {
    pthread_mutex_lock(lock);
    entries++;
    pthread_mutex_unlock(lock);
}

static void smash(void *lock) {
    memset(__builtin_frame_address(0), 'A', 256);
    queue(lock);
    entries++;
}

static NOINLINE void descend(void *lock, int depth) {
    if (depth) descend(lock, depth - 1);
    else queue(lock);
    entries++;
}

static void deep(void *lock) { descend(lock, 200000); }

// A kernel leaves a shared mapping of a named file out of its cores.
static struct books *in_file(const char *path) {
    int fd = open(path, O_RDWR | O_CREAT, 0600);
    if (fd < 0 || ftruncate(fd, 4096)) abort();
    return mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
}

int main(int argc, char **argv) {
    const char *mode = argc > 1 ? argv[1] : "";
    struct books *books = strcmp(mode, "file") ? &in_data : in_file(argv[2]);
    stage(argc, argv);
    start(strcmp(mode, "names") ? "post" : argv[2], post, books);
    start(strcmp(mode, "names") ? "audit" : argv[3], audit, books);
    if (!strcmp(mode, "smashed")) start("odd", smash, &books->accounts);
    if (!strcmp(mode, "deep")) start("odd", deep, &books->accounts);
    if (!strcmp(mode, "garbage")) {
        pthread_mutex_lock(&spare);
        start("odd", queue, &spare);
        memset((char *)&spare + atoi(argv[2]), 0xa5, sizeof spare - atoi(argv[2]));
    }
    return ready();
}
