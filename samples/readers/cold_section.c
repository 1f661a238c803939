// The read lock is taken on an error path, which the compiler moves out of its function into a cold section.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["parser", "translator"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_rwlock_t messages = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t console = PTHREAD_MUTEX_INITIALIZER;
static volatile int errors, language;

__attribute__((cold, noinline)) static void complain(int code) {
    meet();
    pthread_mutex_lock(&console); // WAIT parser
    errors += code;
    pthread_mutex_unlock(&console);
}

NOINLINE static int parse(const char *text) {
    int value = 0;
    for (; *text; text++) {
        if (__builtin_expect(*text < '0' || *text > '9', 0)) {
            pthread_rwlock_rdlock(&messages); // HOLD parser
            complain(language + *text);
            pthread_rwlock_unlock(&messages);
            continue;
        }
        value = value * 10 + *text - '0';
    }
    return value;
}

static void parser(void *text) { printf("%d\n", parse(text)); }

static void translator(void *arg) {
    pthread_mutex_lock(&console); // HOLD translator
    pthread_rwlock_wrlock(&messages); // WAIT translator
    language++;
    pthread_rwlock_unlock(&messages);
    pthread_mutex_unlock(&console);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("parser", parser, "12x4");
    start("translator", translator, NULL);
    return ready();
}
