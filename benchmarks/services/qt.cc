// Clients make blocking calls to the main event loop and to a worker's, and all of them share a model.
#include "service.h"
#include <QCoreApplication>
#include <QMutex>
#include <QReadWriteLock>
#include <QThread>
#include <QThreadPool>

static QReadWriteLock model;
static QRecursiveMutex history;
static QMutex statistics;

static void update() {
    QWriteLocker writing(&model);
    QMutexLocker outer(&history), inner(&history);
    usleep(200);
}
static void inspect() {
    QReadLocker reading(&model);
    QMutexLocker counting(&statistics);
    usleep(100);
}

int main(int argc, char **argv) {
    QCoreApplication application(argc, argv);
    QThread thread;
    QObject worker;
    worker.moveToThread(&thread);
    thread.start();
    QThreadPool::globalInstance()->start(inspect);
    std::thread(serve, 8, [&](int client, long) {
        if (client < 2) QMetaObject::invokeMethod(qApp, update, Qt::BlockingQueuedConnection);
        else if (client < 4) QMetaObject::invokeMethod(&worker, inspect, Qt::BlockingQueuedConnection);
        else client < 7 ? inspect() : update();
    }).detach();
    return application.exec();
}
