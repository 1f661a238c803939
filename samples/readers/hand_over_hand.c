// A list is walked with lock coupling. Not a cycle: "ahead" has let go of the node that the writer wants, and
// "behind", which has it, is waiting for input.
// EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["unlink", "ahead"], "orphaned": []}
#include "../stage.h"

struct node { struct node *next; int key; pthread_rwlock_t lock; };
static struct node *head;
static pthread_mutex_t pool = PTHREAD_MUTEX_INITIALIZER;
static int input[2];

NOINLINE static struct node *find(int key) {
    struct node *node = head;
    pthread_rwlock_rdlock(&node->lock);
    while (node->key != key) {
        struct node *next = node->next;
        pthread_rwlock_rdlock(&next->lock); // HOLD behind
        pthread_rwlock_unlock(&node->lock);
        node = next;
    }
    return node;
}

static void behind(void *arg) {
    struct node *node = find(1);
    if (read(input[0], &node->key, 1) < 0) perror("read");
    pthread_rwlock_unlock(&node->lock);
}

static void ahead(void *arg) {
    struct node *node = find(3);
    meet();
    pthread_mutex_lock(&pool); // WAIT ahead
    pthread_mutex_unlock(&pool);
    pthread_rwlock_unlock(&node->lock);
}

static void unlink_node(void *arg) {
    struct node *node = head->next;
    pthread_mutex_lock(&pool); // HOLD unlink
    pthread_rwlock_wrlock(&node->lock); // WAIT unlink
    node->next = node->next->next;
    pthread_rwlock_unlock(&node->lock);
    pthread_mutex_unlock(&pool);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    if (pipe(input)) return 1;
    head = calloc(4, sizeof *head);
    for (int i = 1; i < 4; i++) head[i - 1].next = &head[i], head[i].key = i;
    start("behind", behind, NULL);
    start("ahead", ahead, NULL);
    start("unlink", unlink_node, NULL);
    return ready();
}
