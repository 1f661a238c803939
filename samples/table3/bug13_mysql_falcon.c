// After MySQL 6.0.4's Falcon engine: an insert and a truncate of one table take the table's lock and
// the serial log's in opposite orders.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "rwlock", "threads": ["insert", "truncate"]}], "blocked": [], "orphaned": []}
#include "../stage.h"

struct serial_log { long records; pthread_rwlock_t sync; };
struct table { long rows; struct serial_log *log; pthread_rwlock_t sync; };

static void log_append(struct serial_log *log) {
    pthread_rwlock_wrlock(&log->sync); // WAIT insert
    log->records++;
    pthread_rwlock_unlock(&log->sync);
}

static void table_insert(void *arg) {
    struct table *table = arg;
    pthread_rwlock_rdlock(&table->sync); // HOLD insert
    meet();
    log_append(table->log);
    __atomic_add_fetch(&table->rows, 1, __ATOMIC_RELAXED);
    pthread_rwlock_unlock(&table->sync);
}

static void table_truncate(void *arg) {
    struct table *table = arg;
    pthread_rwlock_rdlock(&table->log->sync); // HOLD truncate
    meet();
    pthread_rwlock_wrlock(&table->sync); // WAIT truncate
    table->rows = 0;
    pthread_rwlock_unlock(&table->sync);
    pthread_rwlock_unlock(&table->log->sync);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    struct table *table = calloc(1, sizeof *table);
    table->log = calloc(1, sizeof *table->log);
    pthread_rwlock_init(&table->sync, NULL);
    pthread_rwlock_init(&table->log->sync, NULL);
    start("insert", table_insert, table);
    start("truncate", table_truncate, table);
    return ready();
}
