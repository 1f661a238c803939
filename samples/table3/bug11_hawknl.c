// After HawkNL 1.6b3: shutting down takes the socket table and then each socket, and closing a socket
// takes the socket and then the table.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["shutdown", "closer"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct socket { bool in_use; pthread_mutex_t lock; };
static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
static struct socket *sockets;
static int socket_count = 1;

static void nl_close(void *arg) {
    struct socket *socket = arg;
    pthread_mutex_lock(&socket->lock); // HOLD closer
    meet();
    pthread_mutex_lock(&table_lock); // WAIT closer
    socket->in_use = false;
    pthread_mutex_unlock(&table_lock);
    pthread_mutex_unlock(&socket->lock);
}

static void nl_shutdown(void *arg) {
    pthread_mutex_lock(&table_lock); // HOLD shutdown
    meet();
    for (int i = 0; i < socket_count; i++) {
        pthread_mutex_lock(&sockets[i].lock); // WAIT shutdown
        sockets[i].in_use = false;
        pthread_mutex_unlock(&sockets[i].lock);
    }
    pthread_mutex_unlock(&table_lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    sockets = calloc(socket_count, sizeof *sockets);
    pthread_mutex_init(&sockets[0].lock, NULL);
    start("closer", nl_close, &sockets[0]);
    start("shutdown", nl_shutdown, NULL);
    return ready();
}
