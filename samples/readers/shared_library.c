// The rwlock is private to a library that is bound lazily and has not unlocked anything yet. The reader took it
// in one library call, which has returned, and would release it in another.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["render", "install"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <dlfcn.h>

#ifdef PLUGIN
static pthread_rwlock_t fonts_lock = PTHREAD_RWLOCK_INITIALIZER;
static int fonts = 1;

int fonts_begin(void) {
    pthread_rwlock_rdlock(&fonts_lock); // HOLD render
    return fonts;
}

void fonts_end(void) { pthread_rwlock_unlock(&fonts_lock); }

void fonts_add(void) {
    pthread_rwlock_wrlock(&fonts_lock); // WAIT install
    fonts++;
    pthread_rwlock_unlock(&fonts_lock);
}
#else
static int (*fonts_begin)(void);
static void (*fonts_end)(void), (*fonts_add)(void);
static pthread_mutex_t screen = PTHREAD_MUTEX_INITIALIZER;
static volatile int drawn;

static void render(void *arg) {
    int fonts = fonts_begin();
    meet();
    pthread_mutex_lock(&screen); // WAIT render
    drawn += fonts;
    pthread_mutex_unlock(&screen);
    fonts_end();
}

static void install(void *arg) {
    pthread_mutex_lock(&screen); // HOLD install
    fonts_add();
    pthread_mutex_unlock(&screen);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    void *library = dlopen(argv[1], RTLD_LAZY);
    fonts_begin = dlsym(library, "fonts_begin");
    fonts_end = dlsym(library, "fonts_end");
    fonts_add = dlsym(library, "fonts_add");
    start("render", render, NULL);
    start("install", install, NULL);
    return ready();
}
#endif
