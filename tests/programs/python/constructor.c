/* A library that calls into Python as it is loaded, and so with the loader's lock held. */
int PyGILState_Ensure(void), PyRun_SimpleString(const char *);
void PyGILState_Release(int);

__attribute__((constructor)) static void announce(void)
{
    int state = PyGILState_Ensure();
    PyRun_SimpleString("register()");
    PyGILState_Release(state);
}
