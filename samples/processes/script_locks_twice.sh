# A script holds a file lock, and runs a command that takes it again. Forms: inherited, where the command keeps
# descriptor 9; trap; captured, where a subshell runs it.
# Healthy: the command is left in the background, and the script goes on.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["deploy", "flock"]}], "pattern": "own-lock"}
echo -n deploy > /proc/self/comm
exec 9> deploy.lock
flock 9
echo READY $$
case $1 in
healthy) flock deploy.lock true 9>&- & sleep 3600 ;;
trap) trap "echo bye" EXIT; flock deploy.lock true ;;
captured) output=$(flock deploy.lock true 9>&-) ;;
inherited) flock deploy.lock true ;;
*) flock deploy.lock true 9>&- ;;
esac
echo done
