// A worker waits for the main thread's event loop to run a slot, and that thread waits for the worker.
// Decoy: a blocking call to a thread that is busy with something else.
// NEEDS: qtbase5-dev pkg-config
// BUILD: -fPIC $(pkg-config --cflags --libs Qt5Core)
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["main", "worker"]}], "blocked": ["client"], "pattern": "blocked-event-loop"}
#include "scenes.h"
#include <QCoreApplication>
#include <QMutex>
#include <QThread>
#include <QTimer>

static QMutex model;
static QObject *service;
static volatile long work;

static void worker() {
    QMutexLocker updating(&model); // HOLD worker
    close_cycle();
    QMetaObject::invokeMethod(qApp, [] { work += 1; }, Qt::BlockingQueuedConnection); // WAIT worker
    work += 2;
}
static void repaint() {
    START(worker);
    launch("ticker", tick, nullptr);
    announce();
    QMutexLocker reading(&model); // WAIT main
    work += 3;
}
static void client() {
    QMetaObject::invokeMethod(service, [] { work += 4; }, Qt::BlockingQueuedConnection); // WAIT client
    work += 5;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    QCoreApplication application(argc, argv);
    QThread slow;
    service = new QObject;
    service->moveToThread(&slow);
    QMetaObject::invokeMethod(service, [] { idle(); }, Qt::QueuedConnection);
    slow.start();
    START(client);
    QTimer::singleShot(0, repaint);
    return application.exec();
}
