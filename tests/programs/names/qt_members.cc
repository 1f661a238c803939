// Each thread waits inside Qt for one lock that main holds.
#include <QMutex>
#include <QReadWriteLock>

#include "../../../samples/stage.h"

struct View {
    long rows;
    QMutex mutex;
    QReadWriteLock model;
};
QMutex b;

#define THREAD(name, statement) start(name, [](void *arg) { View *volatile view = (View *)arg; statement; view->rows++; }, view)

int main(int argc, char **argv) {
    stage(argc, argv);
    auto *view = new View;
    b.lock(), view->mutex.lock(), view->model.lockForWrite();
    THREAD("global", QMutexLocker locker(&b));
    THREAD("mutex", QMutexLocker locker(&view->mutex));
    THREAD("rwlock", QReadLocker locker(&view->model));
    return ready();
}
