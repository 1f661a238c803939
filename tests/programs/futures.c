/* Threads that are parked before a known future, for the direct tests of the emulator. Each has its function's name. */
#include "../../samples/stage.h"

pthread_mutex_t first, second, gate;
pthread_rwlock_t table;
sem_t posted;
volatile int counter, never, step;
static volatile int sink;

static NOINLINE void park(void) { sleep(3600), sink++; }
static NOINLINE void unlock(pthread_mutex_t *mutex) { pthread_mutex_unlock(mutex), sink++; }
static void (*volatile unlocker)(pthread_mutex_t *) = unlock;
static void *open_gate(void *arg) { return pthread_mutex_unlock(&gate), arg; }

static void plain(void *arg) {
    pthread_rwlock_rdlock(&table);
    park();
    pthread_mutex_lock(&second), pthread_mutex_unlock(&second);
    counter = 1;
    sem_post(&posted);
    pthread_rwlock_unlock(&table);
}

/* It sees only what it wrote itself. */
static void reads_counter(void *arg) {
    park();
    if (counter++) pthread_mutex_unlock(&gate);
}

static void by_strings(void *arg) {
    park();
    char *copy = strdup(arg);
    if (!strcmp(copy, "first") && strlen(copy) == 5) unlocker(&first);
    else unlocker(&second);
}

static void writes_file(void *arg) {
    park();
    close(open("written", O_CREAT | O_WRONLY, 0600));
    syscall(SYS_mkdirat, AT_FDCWD, "made", 0700);
}

static NOINLINE void spin(void) {
    park();
    while (!never) sink++;
}
static void loops(void *arg) { spin(), pthread_mutex_unlock(&gate); }

static NOINLINE void crash(void) { park(), *(volatile int *)8 = 1; }
static void faults(void *arg) { crash(), pthread_mutex_unlock(&gate); }

static void by_flag(void *arg) {
    for (;; park())
        if (never) pthread_mutex_unlock(&gate);
}

static void by_switch(void *arg) {
    for (;; park()) switch (step) {
        case 0: sink += 3; break;
        case 1: sink ^= 5; break;
        case 2: sink *= 7; break;
        case 3: sink -= 11; break;
        case 4: pthread_mutex_unlock(&gate); break;
        case 5: sink |= 13; break;
        }
}

static void by_new_thread(void *arg) {
    pthread_t thread;
    park();
    pthread_create(&thread, NULL, open_gate, NULL);
}

static void ticks(void *arg) {
    for (;;) park();
}

/* Forcing its first branch one way and its second the other would look like a release. */
static void locks_if_asked(void *arg) {
    for (;; park()) {
        if (never) pthread_mutex_lock(&gate);
        sink++;
        if (never) pthread_mutex_unlock(&gate);
    }
}

#define START(name) start(#name, name, "first")
int main(int argc, char **argv) {
    stage(argc, argv);
    START(plain), START(reads_counter), START(by_strings), START(writes_file), START(loops), START(faults);
    START(by_flag), START(by_switch), START(by_new_thread), START(ticks), START(locks_if_asked);
    return ready();
}
