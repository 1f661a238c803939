/* A program that embeds Python. It runs a script with a mutex held, and the script calls back with a Lock held. */
#define _GNU_SOURCE
#include <Python.h>
#include <pthread.h>

static pthread_mutex_t scene = PTHREAD_MUTEX_INITIALIZER;

static PyObject *redraw(PyObject *module, PyObject *unused)
{
    Py_BEGIN_ALLOW_THREADS
    pthread_mutex_lock(&scene); // WAIT script
    pthread_mutex_unlock(&scene);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"redraw", redraw, METH_NOARGS}, {NULL}};
static PyModuleDef host = {PyModuleDef_HEAD_INIT, "host", NULL, -1, methods};

static PyObject *make_host(void)
{
    return PyModule_Create(&host);
}

int main(void)
{
    PyImport_AppendInittab("host", make_host);
    Py_Initialize();
    pthread_mutex_lock(&scene); // HOLD MainThread
    PyRun_SimpleString("import host, os, threading\n"
                       "lock, staged = threading.Lock(), threading.Barrier(2)\n"
                       "def script():\n"
                       "    with lock:\n"
                       "        staged.wait()\n"
                       "        host.redraw()\n"
                       "threading.Thread(target=script, name='script').start()\n"
                       "staged.wait()\n"
                       "print('READY', os.getpid(), flush=True)\n"
                       "with lock:\n"
                       "    pass\n");
    pthread_mutex_unlock(&scene);
    return 0;
}
