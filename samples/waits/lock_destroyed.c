// A session is reset and destroyed while a thread waits for its mutex. Healthy: the waiter is let through first.
// EXPECT: {"verdict": "orphaned", "cycles": [], "blocked": [], "orphaned": ["client"]}
#include "../stage.h"

struct session { long requests; pthread_mutex_t lock; };

static void client(void *arg) {
    struct session *session = arg;
    pthread_mutex_lock(&session->lock); // WAIT client
    session->requests++;
    pthread_mutex_unlock(&session->lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    struct session *session = calloc(1, sizeof *session);
    pthread_mutex_lock(&session->lock);
    pthread_t thread = start("client", client, session);
    if (healthy) {
        pthread_mutex_unlock(&session->lock);
        pthread_join(thread, NULL);
    }
    pthread_mutex_init(&session->lock, NULL);
    pthread_mutex_destroy(&session->lock);
    return ready();
}
