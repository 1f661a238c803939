// A recursive walk has the same read lock four times, so one thread accounts for the whole count.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["walker", "pruner"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct node { struct node *child; long size; };
static pthread_rwlock_t tree = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t quota = PTHREAD_MUTEX_INITIALIZER;
static volatile long charged;

static long walk(struct node *node) {
    pthread_rwlock_rdlock(&tree); // HOLD walker
    long size = node->size;
    if (node->child) {
        size += walk(node->child);
    } else {
        meet();
        pthread_mutex_lock(&quota); // WAIT walker
        charged += size;
        pthread_mutex_unlock(&quota);
    }
    pthread_rwlock_unlock(&tree);
    return size;
}

static void walker(void *root) { printf("%ld\n", walk(root)); }

static void pruner(void *root) {
    pthread_mutex_lock(&quota); // HOLD pruner
    pthread_rwlock_wrlock(&tree); // WAIT pruner
    ((struct node *)root)->child = NULL;
    pthread_rwlock_unlock(&tree);
    pthread_mutex_unlock(&quota);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    struct node *path = calloc(4, sizeof *path);
    for (int i = 0; i < 3; i++) path[i].child = &path[i + 1];
    start("walker", walker, path);
    start("pruner", pruner, path);
    return ready();
}
