# Run in the guest, in a case's folder, on the process $1: every way in, by the guest's own Python and GDB.
export PYTHONPATH=/opt
gdbdl() { python3 -m gdbdl "$@"; }

{
    gdbdl attach "$1" --json --output attach.json
    gdbdl attach --stop "$1" --json --output stop.json
    GDBDL_SITE=/opt gdb -nx -batch -x "$(gdbdl gdbinit)" -p "$1" \
        -ex 'dl-analyze --json --output gdb.json' -ex 'gcore /tmp/gcore'
    gdbdl /tmp/gcore --json --output gcore.json
    gdbdl capture "$1" --output /tmp/capture
    gdbdl /tmp/capture --json --output capture.json
} >log 2>&1

# This kernel has Yama, so its refusal can be had for real: two processes of one user, neither the other's parent.
[ -e /cases/yama ] && exit
as_nobody='import os, sys; os.setgid(65534); os.setuid(65534); os.execvp(sys.argv[1], sys.argv[1:])'
echo 1 >/proc/sys/kernel/yama/ptrace_scope
mkfifo -m 666 /started
python3 -c "$as_nobody" sh -c 'echo >/started; exec sleep 1000' &
read -r _ </started
python3 -c "$as_nobody" python3 -m gdbdl attach $! >/cases/yama 2>&1
kill $!
