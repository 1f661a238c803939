// One half of the inversion is in a library that is loaded late, and unloaded before the program ends.
// PREDICT: {"plugin": "mutex"}
#include <dlfcn.h>

#include "turns.h"

#ifdef PLUGIN
void on_event(pthread_mutex_t *locks) {
    LOCK(locks[1]); // HOLD plugin
    LOCK(locks[0]); // WAIT plugin
    UNLOCK(locks[0]);
    UNLOCK(locks[1]);
}
#else
static pthread_mutex_t locks[2];

static void dispatch(void *arg) {
    LOCK(locks[0]); // HOLD plugin
    LOCK(locks[1]); // WAIT plugin
    UNLOCK(locks[1]);
    UNLOCK(locks[0]);
}

int main(int argc, char **argv) {
    turn("dispatch", dispatch, NULL);
    for (int round = 0; round < 2; round++) {
        void *library = dlopen(argv[1], RTLD_NOW);
        turn("event", (void (*)(void *))dlsym(library, "on_event"), locks);
        dlclose(library);
    }
}
#endif
