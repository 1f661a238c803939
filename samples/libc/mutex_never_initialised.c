// pthread_mutex_init() was forgotten, and the memory's last user left a word that is not zero. The mutex looks locked,
// with no owner, for ever.
// EXPECT: {"verdict": ["orphaned", "suspected"], "cycles": []}
#include "../stage.h"

struct connection { pthread_mutex_t lock; int requests; };

static void client(void *arg) {
    struct connection *connection = arg;
    pthread_mutex_lock(&connection->lock); // WAIT client
    connection->requests++;
    pthread_mutex_unlock(&connection->lock);
}

static void ticker(void *arg) {
    for (;;) usleep(20000);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    int *reused = calloc(1, sizeof(struct connection));
    reused[0] = 7;
    start("ticker", ticker, NULL);
    start("client", client, reused);
    return ready();
}
