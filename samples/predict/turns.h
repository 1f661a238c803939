/* Lets a sample's threads miss each other, so that every run finishes. It stands for luck: the sleeping is not
 * synchronisation that gdbdl can see, nor that the programs could rely on. */
#include "../stage.h"

#define LOCK(mutex) pthread_mutex_lock(&(mutex))
#define UNLOCK(mutex) pthread_mutex_unlock(&(mutex))
#define MUTEX(name) static pthread_mutex_t name = PTHREAD_MUTEX_INITIALIZER

static inline struct actor *after(struct actor *actor) {
    while (!actor->done) usleep(200);
    return actor;
}

/* Run a thread to its end, and do not join it. */
static inline struct actor *turn(const char *name, void (*body)(void *), void *arg) {
    return after(launch(name, body, arg));
}
