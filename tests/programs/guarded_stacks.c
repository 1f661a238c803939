// Stacks as glibc 2.42 makes them: side by side in one mapping, each above a guard page that is no mapping of its own.
// Each thread keeps a mutex on its stack. The guards need Linux 6.13, and are left out before that.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["post", "audit"]}], "blocked": [], "orphaned": []}
#include "../../samples/stage.h"
#include <sys/mman.h>

enum { GUARD_INSTALL = 102, PAGE = 4096, STACK = 256 << 10, THREADS = 3 };
static pthread_mutex_t *volatile locks[2];

static void post(void *arg) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(locks[0] = &own); // HOLD post
    meet();
    pthread_mutex_lock(locks[1]); // WAIT post
    idle();
}

static void audit(void *arg) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(locks[1] = &own); // HOLD audit
    meet();
    pthread_mutex_lock(locks[0]); // WAIT audit
    idle();
}

static void rest(void *arg) { idle(); }

int main(int argc, char **argv) {
    struct actor actors[THREADS] = {{"rest", rest}, {"post", post}, {"audit", audit}};
    char *stacks = mmap(NULL, THREADS * STACK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    stage(argc, argv);
    for (int i = 0; i < THREADS; i++) {
        pthread_attr_t attributes;
        madvise(stacks + i * STACK, PAGE, GUARD_INSTALL);
        pthread_attr_init(&attributes);
        pthread_attr_setstack(&attributes, stacks + i * STACK + PAGE, STACK - PAGE);
        if (pthread_create(&actors[i].thread, &attributes, perform, &actors[i])) abort();
    }
    while (!locks[0] || !locks[1]) usleep(1000);
    return ready();
}
