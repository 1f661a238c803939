// A library's constructor runs with the loader's lock held, and joins a thread that calls dlsym().
// Healthy: the constructor does not wait for it.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["loader", "resolver"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <dlfcn.h>

#ifdef PLUGIN
static void *volatile hook;

static void resolver(void *arg) {
    hook = dlsym(RTLD_DEFAULT, "trace_hook"); // WAIT resolver
}

__attribute__((constructor)) static void plugin_init(int argc, char **argv) {
    pthread_t thread = start("resolver", resolver, NULL);
    if (strcmp(argv[argc - 1], "healthy")) pthread_join(thread, NULL); // WAIT loader
    hook = NULL;
}
#else
static void loader(void *path) {
    if (!dlopen(path, RTLD_NOW)) abort(); // HOLD loader
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("loader", loader, argv[1]);
    return ready();
}
#endif
