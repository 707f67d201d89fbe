#!/usr/bin/env bash
# hosts.sh COMMAND...: run COMMAND on the first of two hosts, which MPICH's `mpirun` then spans.
# Each has its own network, name, shared memory, HOME and TMPDIR. Other folders are shared.
set -euo pipefail
[ "${IN_HOSTS:-}" ] || IN_HOSTS=1 exec unshare --net --pid --fork --kill-child --mount-proc "$0" "$@"

mount -t tmpfs tmpfs /run
mkdir /run/local
ip link set lo up
ip link add br0 type bridge
ip link set br0 up
printf '127.0.0.1 localhost\n10.77.0.1 host1\n10.77.0.2 host2\n' >/run/hosts
mount --bind /run/hosts /etc/hosts

for i in 1 2; do
    unshare --net --uts --ipc --mount sh -ec "
        hostname host$i
        mount -t tmpfs tmpfs /dev/shm
        mount -t tmpfs tmpfs /run/local
        mkdir /run/local/home /run/local/tmp
        echo \$\$ >/run/host$i
        exec sleep infinity" &
    until [ -s /run/host$i ]; do kill -0 $! && sleep 0.05 || exit 1; done
    ip link add v$i type veth peer name eth0 netns $!
    ip link set v$i master br0 up
    nsenter -t $! -n sh -ec "ip link set lo up; ip addr add 10.77.0.$i/24 dev eth0; ip link set eth0 up"
    nsenter -t $! -n -m mount -t sysfs sysfs /sys # where MPI looks for the network's devices
done

cat >/run/rsh <<'RSH'
#!/bin/sh
host=$1
shift
exec nsenter -t "$(cat "/run/$host")" -n -u -i -m env -C "$PWD" sh -c "$*"
RSH
chmod +x /run/rsh
printf 'host1\nhost2\n' >/run/hostfile
export HYDRA_LAUNCHER=rsh HYDRA_LAUNCHER_EXEC=/run/rsh HYDRA_HOST_FILE=/run/hostfile
export HOME=/run/local/home TMPDIR=/run/local/tmp
export MPIR_CVAR_CH4_NETMOD=ofi # the wheel's default, UCX, hangs between these hosts
unset FEMCACHE_CACHE XDG_CACHE_HOME
nsenter -t "$(cat /run/host1)" -n -u -i -m env -C "$PWD" "$@"
