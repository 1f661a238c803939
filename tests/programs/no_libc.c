// Brings its own runtime, as Go programs do, and waits for ever on a lock of its own making. For x86-64.
static long call(long number, long a, long b, long c) {
    register long timeout __asm__("r10") = 0;
    __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(timeout) : "rcx", "r11", "memory");
    return number;
}

enum { WRITE = 1, GETPID = 39, FUTEX = 202, WAIT_PRIVATE = 128 };
static int lock = 7;

__attribute__((force_align_arg_pointer)) void _start(void) {
    char line[] = "READY        \n";
    for (long pid = call(GETPID, 0, 0, 0), at = sizeof line - 3; pid; pid /= 10) line[at--] = '0' + pid % 10;
    call(WRITE, 1, (long)line, sizeof line - 1);
    for (;;) call(FUTEX, (long)&lock, WAIT_PRIVATE, lock);
}
