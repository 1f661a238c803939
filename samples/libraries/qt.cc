// Qt's locks. The tests build this for Qt 5 and for Qt 6. Decoys: a QWaitCondition and a QSemaphore.
// NEEDS: qtbase5-dev pkg-config
// BUILD: -fPIC $(pkg-config --cflags --libs Qt5Core)
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["post", "audit"]}, {"class": "wait", "threads": ["render", "edit"]}, {"class": "wait", "threads": ["load", "save"]}, {"class": "wait", "threads": ["resolve"]}], "blocked": ["late_reader"]}
#include "scenes.h"
#include <QMutex>
#include <QReadWriteLock>
#include <QSemaphore>
#include <QWaitCondition>

static QMutex accounts, journal, inbox;
static QRecursiveMutex plugins;
static QReadWriteLock hosts, settings(QReadWriteLock::Recursive);
static struct Document { long version; QReadWriteLock content; QMutex cache; } *document;
static QWaitCondition arrived;
static QSemaphore jobs;
static volatile long work;

static void post() {
    QMutexLocker first(&accounts); // HOLD post
    meet();
    QMutexLocker second(&journal); // WAIT post
    work += 1;
}
static void audit() {
    journal.lock(); // HOLD audit
    close_cycle();
    accounts.lock(); // WAIT audit
    work += 2;
    accounts.unlock();
    journal.unlock();
}
static void render() {
    QReadLocker reading(&document->content); // HOLD render
    close_cycle();
    QMutexLocker caching(&document->cache); // WAIT render
    work += 3;
}
static void slow_reader() {
    QReadLocker reading(&document->content); // HOLD slow_reader
    pause();
    work += 4;
}
static void edit() {
    QMutexLocker clearing(&document->cache); // HOLD edit
    QWriteLocker writing(&document->content); // WAIT edit
    work += 5;
}
static void late_reader() {
    QReadLocker reading(&document->content); // WAIT late_reader
    work += 6;
}
static void load() {
    QMutexLocker outer(&plugins); // HOLD load
    QMutexLocker inner(&plugins);
    meet();
    QReadLocker reading(&settings); // WAIT load
    work += 7;
}
static void save() {
    QWriteLocker writing(&settings); // HOLD save
    close_cycle();
    QMutexLocker listing(&plugins); // WAIT save
    work += 8;
}
static void resolve() {
    QReadLocker reading(&hosts); // HOLD resolve
    close_cycle();
    QWriteLocker writing(&hosts); // WAIT resolve
    work += 9;
}
static void on_condition() {
    QMutexLocker held(&inbox);
    while (work >= 0) arrived.wait(&inbox);
}
static void on_semaphore() { jobs.acquire(); }

int main(int argc, char **argv) {
    stage(argc, argv);
    document = new Document;
    START(post), START(audit), START(load), START(save), START(resolve);
    START(render), START(slow_reader), START(edit), START(late_reader);
    START(on_condition), START(on_semaphore);
    return ready_and_ticking();
}
