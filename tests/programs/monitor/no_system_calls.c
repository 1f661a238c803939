// After its first lock, it has the kernel kill it at any system call but read, write and exit.
#include <linux/seccomp.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static pthread_mutex_t mutex[64];
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;

int main(void) {
    pthread_mutex_lock(&mutex[0]);
    pthread_mutex_unlock(&mutex[0]);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT)) return 77;
    pthread_rwlock_rdlock(&rwlock);
    for (int i = 0; i < 64; i++) pthread_mutex_lock(&mutex[i]);
    for (int i = 0; i < 64; i++) pthread_mutex_unlock(&mutex[i]);
    pthread_rwlock_unlock(&rwlock);
    write(1, "survived\n", 9);
    syscall(SYS_exit, 0);
}
