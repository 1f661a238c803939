// "owner" exits with a mutex held, and the kernel gives its id to "heir", which never touches that mutex. Or, with the
// argument "wrapped", the ids start again from the bottom, so that the dead owner's is lower than the process's.
// It runs in a PID namespace of its own, where it may choose the next id.
#include "../../samples/stage.h"
#include <sched.h>
#include <sys/wait.h>

static pthread_mutex_t settings = PTHREAD_MUTEX_INITIALIZER;

static void next_id_is(int id) {
    int file = open("/proc/sys/kernel/ns_last_pid", O_WRONLY);
    if (dprintf(file, "%d", id - 1) < 0) abort();
    close(file);
}

static void owner(void *arg) { pthread_mutex_lock(&settings); }

static void *heir(void *arg) {
    name_thread("heir");
    for (;;) pause();
}

static void saver(void *arg) {
    pthread_mutex_lock(&settings);
    pthread_mutex_unlock(&settings);
}

static void serve(bool wrapped) {
    char self[32] = "";
    pthread_t thread;
    next_id_is(wrapped ? 400 : 600);
    struct actor *first = launch("owner", owner, NULL);
    pthread_join(first->thread, NULL);
    while (!syscall(SYS_tgkill, getpid(), first->tid, 0)) usleep(1000); // the id is free a little after the join
    if (!wrapped) {
        next_id_is(first->tid);
        pthread_create(&thread, NULL, heir, NULL);
    }
    next_id_is(700);
    launch("saver", saver, NULL);
    while (*(volatile int *)&settings != 2) usleep(1000);
    readlink("/proc/self", self, sizeof self - 1); // as the host knows it
    dprintf(STDOUT_FILENO, "READY %s\n", self);
    idle();
}

int main(int argc, char **argv) {
    stage(argc, argv);
    if (getpid() == 500 && argc == 3) serve(!strcmp(argv[1], "wrapped"));
    if (unshare(CLONE_NEWPID)) abort();
    if (fork()) return wait(NULL);
    next_id_is(500);
    if (fork()) return wait(NULL);
    execl("/proc/self/exe", argv[0], argv[1], "serve", NULL);
}
