/* A sub-interpreter with a GIL of its own (3.12 and later): "keeper" keeps that GIL while it waits for a mutex. */
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["keeper", "caller"]}]}
#define _GNU_SOURCE
#include <Python.h>
#include <pthread.h>

static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t staged;
static PyInterpreterState *interpreter;

static void *caller(void *unused)
{
    pthread_setname_np(pthread_self(), "caller");
    PyThreadState *state = PyThreadState_New(interpreter);
    pthread_mutex_lock(&queue); // HOLD caller
    pthread_barrier_wait(&staged);
    PyEval_RestoreThread(state); // WAIT caller
    pthread_mutex_unlock(&queue);
    return NULL;
}

int main(void)
{
    PyInterpreterConfig config = {.check_multi_interp_extensions = 1, .gil = PyInterpreterConfig_OWN_GIL};
    PyThreadState *state;
    pthread_t thread;

    Py_Initialize();
    Py_NewInterpreterFromConfig(&state, &config);
    interpreter = PyThreadState_GetInterpreter(state);
    pthread_setname_np(pthread_self(), "keeper");
    pthread_barrier_init(&staged, NULL, 2);
    pthread_create(&thread, NULL, caller, NULL);
    pthread_barrier_wait(&staged);
    printf("READY %d\n", getpid());
    fflush(stdout);
    pthread_mutex_lock(&queue); // WAIT keeper
    return 0;
}
