#!/busybox sh
# The guest's first process. Runs each /cases/*/program until it hangs, then /live.sh on it if there is one,
# then takes its core. What that leaves in /cases goes out through the console.
/busybox mkdir -p /box /proc /dev /tmp
/busybox --install -s /box
export PATH=/usr/bin:/box
mount -t proc proc /proc
mount -t devtmpfs dev /dev
ulimit -c unlimited
mkfifo /ready

sleeps() { cat /proc/"$1"/task/*/status | grep -E '^(State|voluntary)'; }

for case in /cases/*; do
    cd "$case" || continue
    (ulimit -s 256 && exec "$case/program" >/ready 2>/dev/null) & # small stacks make small cores
    exec 3</ready
    read -r _ pid <&3
    for _ in $(seq 20); do
        before=$(sleeps "$pid")
        sleep 0.2
        [ "$before" = "$(sleeps "$pid")" ] && break
    done
    for task in /proc/"$pid"/task/*; do echo "${task##*/} $(cat "$task/comm")"; done >threads
    [ -e /live.sh ] && sh /live.sh "$pid"
    kill -SYS "$pid" # dumps core like SIGABRT, and no sample has a handler for it
    wait
    exec 3<&-
    rm program
done

cd /
dmesg -n 1
echo
echo BEGIN
tar -cz cases | base64
echo END
poweroff -f
