#!/bin/bash
# Removes what a test made, once its standard input closes: so also when the test was killed.
# $1 is the test's directory. Each line of input is one of:
#   process PID START_TIME
#   netns NAME
#   cgroup PATH
dir=$1
mapfile -t made

each() { printf '%s\n' "${made[@]}" | sed -n "s/^$1 //p"; }

each process | while read -r pid started; do
    # The id is ours only while it belongs to a process that started when ours did.
    if [[ $(sed 's/.*) //' "/proc/$pid/stat" 2>/dev/null | cut -d' ' -f20) == "$started" ]]; then
        kill -KILL -- "-$pid"
    fi
done

cut -d' ' -f2 /proc/self/mounts | tac | while read -r escaped; do
    printf -v point '%b' "${escaped//\\/\\0}"
    if [[ $point == "$dir"/* ]]; then umount --force --lazy --no-canonicalize "$point"; fi
done

each netns | while read -r name; do ip netns delete "$name"; done

# Killed processes take a moment to let go of their files and groups.
retry() {
    for _ in {1..50}; do
        "$@" 2>/dev/null && return
        sleep 0.2
    done
    "$@"
}
each cgroup | while read -r group; do retry rmdir "$group"; done
[[ -n ${DROVER_KEEP:-} ]] || retry rm -rf --one-file-system "$dir"
