#!/usr/bin/env bash
# slurm.sh COMMAND...: run COMMAND beside a Slurm of one host, in namespaces that end with it.
set -euo pipefail
[ "${IN_SLURM:-}" ] || IN_SLURM=1 exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"

hostname localhost
ip link set lo up
# Slurm's getaddrinfo wants one address beyond loopback. This bridge leads nowhere.
ip link add br0 type bridge
ip addr add 10.77.0.1/24 dev br0
ip link set br0 up
mount -t tmpfs tmpfs /run
d=/run/slurm
mkdir -p -m 755 /run/munge $d/state $d/spool

export SLURM_CONF=$d/slurm.conf
cat >$SLURM_CONF <<CONF
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
StateSaveLocation=$d/state
SlurmdSpoolDir=$d/spool
SlurmctldPidFile=$d/slurmctld.pid
SlurmdPidFile=$d/slurmd.pid
AuthInfo=cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
MpiDefault=none
ReturnToService=2
NodeName=localhost CPUs=4 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
case $(sinfo -V) in *" 22."*) ;; *) echo CgroupPlugin=disabled >$d/cgroup.conf ;; esac

wait_for() {
    for _ in $(seq 120); do "$@" && return || sleep 0.5; done
    tail $d/*.log >&2
    return 1
}
is_idle() { [ "$(sinfo -h -o %t 2>/dev/null)" = idle ]; }

head -c 128 /dev/urandom >$d/key
chmod 600 $d/key
munged -F -f --key-file $d/key --seed-file $d/seed --pid-file $d/munged.pid &>$d/munged.log &
wait_for test -S /run/munge/munge.socket.2
slurmctld -D &>$d/slurmctld.log &
slurmd -D &>$d/slurmd.log &
wait_for is_idle
"$@"
