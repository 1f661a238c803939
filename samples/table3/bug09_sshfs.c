// After sshfs-fuse 2.2: three pairs of threads. Each pair takes one mutex and one rwlock in opposite
// orders, and each in another combination of modes.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["get_attr", "set_attr"]}, {"class": "mixed", "threads": ["purge_dir", "open_file"]}, {"class": "mixed", "threads": ["add_link", "reconnect"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

static pthread_mutex_t request_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t file_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t connection_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t attr_cache = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t dir_cache = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t link_cache = PTHREAD_RWLOCK_INITIALIZER;
static volatile int requests, files, links;

static void get_attr(void *arg) {
    pthread_rwlock_rdlock(&attr_cache); // HOLD get_attr
    meet();
    pthread_mutex_lock(&request_lock); // WAIT get_attr
    requests++;
    pthread_mutex_unlock(&request_lock);
    pthread_rwlock_unlock(&attr_cache);
}

static void set_attr(void *arg) {
    pthread_mutex_lock(&request_lock); // HOLD set_attr
    meet();
    pthread_rwlock_wrlock(&attr_cache); // WAIT set_attr
    requests--;
    pthread_rwlock_unlock(&attr_cache);
    pthread_mutex_unlock(&request_lock);
}

static void purge_dir(void *arg) {
    pthread_rwlock_wrlock(&dir_cache); // HOLD purge_dir
    meet();
    pthread_mutex_lock(&file_lock); // WAIT purge_dir
    files--;
    pthread_mutex_unlock(&file_lock);
    pthread_rwlock_unlock(&dir_cache);
}

static void open_file(void *arg) {
    pthread_mutex_lock(&file_lock); // HOLD open_file
    meet();
    pthread_rwlock_rdlock(&dir_cache); // WAIT open_file
    files++;
    pthread_rwlock_unlock(&dir_cache);
    pthread_mutex_unlock(&file_lock);
}

static void add_link(void *arg) {
    pthread_rwlock_wrlock(&link_cache); // HOLD add_link
    meet();
    pthread_mutex_lock(&connection_lock); // WAIT add_link
    links++;
    pthread_mutex_unlock(&connection_lock);
    pthread_rwlock_unlock(&link_cache);
}

static void reconnect(void *arg) {
    pthread_mutex_lock(&connection_lock); // HOLD reconnect
    meet();
    pthread_rwlock_wrlock(&link_cache); // WAIT reconnect
    links = 0;
    pthread_rwlock_unlock(&link_cache);
    pthread_mutex_unlock(&connection_lock);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    start("get_attr", get_attr, NULL);
    start("set_attr", set_attr, NULL);
    start("purge_dir", purge_dir, NULL);
    start("open_file", open_file, NULL);
    start("add_link", add_link, NULL);
    start("reconnect", reconnect, NULL);
    return ready();
}
