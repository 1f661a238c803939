// A thread holds a lock while it waits for a shell's pipeline, which is only slow.
// NEAR: missing-eof
// VARY RUN: system(command) | read_all(command)
static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static int read_all(const char *command) {
    FILE *output = popen(command, "r");
    while (fgetc(output) != EOF) {}
    return pclose(output);
}
static void visit(void) { pthread_mutex_lock(&state), pthread_mutex_unlock(&state); }
static void scene(void) {
    char command[128];
    snprintf(command, sizeof command, "head -c 300000 /dev/zero | (sleep %lde-3; cat) | wc -c", milliseconds);
    pthread_mutex_lock(&state);
    start(visit), ready();
    if (RUN) abort();
    pthread_mutex_unlock(&state);
}
