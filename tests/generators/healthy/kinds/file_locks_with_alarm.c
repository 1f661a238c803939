// Two processes lock two files in opposite orders, and a timer makes them give up.
// NEAR: order-inversion
static void on_alarm(int signal) {}
static void scene(void) {
    sem_t *locked = (sem_t *)shared_memory();
    sem_init(&locked[0], 1, 0), sem_init(&locked[1], 1, 0);
    pid_t child = fork();
    int side = child != 0, own = creat(side ? "a" : "b", 0600), other = creat(side ? "b" : "a", 0600);
    flock(own, LOCK_EX);
    sem_post(&locked[side]), semaphore_take(&locked[!side]);
    set_alarm(on_alarm);
    if (child) ready();
    flock(other, LOCK_EX);
    close(own), close(other);
    child ? reap(child) : _exit(0);
}
