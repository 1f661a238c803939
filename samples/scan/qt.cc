// Qt 6 inlines QMutex but for its slow paths, and Qt 5 inlines it in some places.
// SCAN: ["order-inversion of cache, table"]
#include <QMutex>
#include <QReadWriteLock>

static QMutex cache;
static QReadWriteLock table;
static QRecursiveMutex history;
static volatile int work;

void fill() {
    QMutexLocker outer(&cache);
    QWriteLocker inner(&table);
    work = 1;
}

void look_up() {
    QReadLocker outer(&table);
    cache.lock();
    work = 2;
    cache.unlock();
}

void note() {
    history.lock();
    history.lock();
    history.unlock();
    history.unlock();
}
