// A thread holds a mutex over fork. In the child it starts a thread that waits for it, and unlocks it later.
// NEAR: fork
static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static void visit(void) { pthread_mutex_lock(&state), pthread_mutex_unlock(&state); }
static void release(void) { pthread_mutex_unlock(&state); }
static void scene(void) {
    pthread_mutex_lock(&state);
    pid_t child = fork();
    if (child) return release(), reap(child);
    pthread_t thread = spawn(visit);
    ready();
    later(release);
    pthread_join(thread, NULL);
    _exit(0);
}
