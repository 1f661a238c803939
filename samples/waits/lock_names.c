// One lock is a member of a global array's element, and the other is reached only through a parameter:
// `shards[3].lock` and `job->table->mu`. Healthy: "rebalance" is merely slow.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["flush", "rebalance"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct shard { long keys; pthread_mutex_t lock; };
struct table { long rows; pthread_mutex_t mu; };
struct job { int shard; struct table *table; };
static struct shard shards[8];

NOINLINE void flush(struct job *job) {
    pthread_mutex_lock(&shards[job->shard].lock); // HOLD flush
    meet();
    pthread_mutex_lock(&job->table->mu); // WAIT flush
    job->table->rows += shards[job->shard].keys;
    pthread_mutex_unlock(&job->table->mu);
    pthread_mutex_unlock(&shards[job->shard].lock);
}

NOINLINE void rebalance(struct job *job) {
    pthread_mutex_lock(&job->table->mu); // HOLD rebalance
    if (healthy) sleep(3600);
    pthread_mutex_lock(&shards[job->shard].lock); // WAIT rebalance
    shards[job->shard].keys = job->table->rows / 8;
    pthread_mutex_unlock(&shards[job->shard].lock);
    pthread_mutex_unlock(&job->table->mu);
}

static void run_flush(void *arg) { flush(arg); }
static void run_rebalance(void *arg) { rebalance(arg); }

int main(int argc, char **argv) {
    stage(argc, argv);
    struct job *job = malloc(sizeof *job);
    *job = (struct job){3, calloc(1, sizeof *job->table)};
    start("flush", run_flush, job);
    start("rebalance", run_rebalance, job);
    return ready();
}
