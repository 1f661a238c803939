// Senders on a blocking connection, whose receivers' threads never get back to their event loops.
// Decoy: a blocking call to a thread that is busy with something else.
// NEEDS: qtbase5-dev pkg-config
// BUILD: -fPIC $(pkg-config --cflags --libs Qt5Core)
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["main", "worker"]}, {"class": "wait", "threads": ["editor", "view"]}], "blocked": ["client"], "pattern": "blocked-event-loop"}
#include "scenes.h"
#include <QCoreApplication>
#include <QMutex>
#include <QThread>
#include <QTimer>

static QMutex model;
static QObject *view, *service;
static volatile long work;

// Its event is still queued, since the main thread waits for it to finish.
struct Worker : QThread {
    void run() override {
        name_thread("worker");
        close_cycle();
        QMetaObject::invokeMethod(qApp, [] { work += 1; }, Qt::BlockingQueuedConnection); // WAIT worker
        work += 2;
    }
};
static void shut_down() {
    Worker worker;
    worker.start();
    launch("ticker", tick, nullptr);
    announce();
    worker.wait(); // WAIT main
    work += 3;
}

// Its signal is being delivered, to a slot that wants its lock.
NOINLINE static void repaint() {
    close_cycle();
    QMutexLocker reading(&model); // WAIT view
    work += 4;
}
static void editor() {
    auto *document = new QObject;
    QObject::connect(document, &QObject::destroyed, view, repaint, Qt::BlockingQueuedConnection);
    QMutexLocker updating(&model); // HOLD editor
    emit document->destroyed(); // WAIT editor
    work += 5;
}

static void client() {
    QMetaObject::invokeMethod(service, [] { idle(); }, Qt::QueuedConnection);
    QMetaObject::invokeMethod(service, [] { work += 6; }, Qt::BlockingQueuedConnection); // WAIT client
    work += 7;
}

static QObject *in_new_thread(const char *name) {
    auto *thread = new QThread;
    auto *object = new QObject;
    thread->setObjectName(name);
    object->moveToThread(thread);
    thread->start();
    return object;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    QCoreApplication application(argc, argv);
    view = in_new_thread("view"), service = in_new_thread("service");
    START(editor), START(client);
    QTimer::singleShot(0, shut_down);
    return application.exec();
}
