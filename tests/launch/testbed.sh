#!/bin/bash
# The first process of a throw-away network with the hosts login, n1 and n2, and no route to anywhere else.
# With the argument `slurm`, n1 and n2 are the nodes of a real Slurm cluster. testbed.py starts this in new
# namespaces. It prints "ready" and waits for its input to close; the kernel then ends all that was started inside.
# The hosts share their files, but each has a /var/tmp and a /dev/shm of its own.
set -euo pipefail
[[ $$ == 1 ]] || { echo "Start this through testbed.py." >&2; exit 2; }

mount -t tmpfs -o mode=755 tmpfs /run
bed=/run/testbed
mkdir -p $bed/{home,state,spool/n1,spool/n2} /run/munge

replace() { cat >"$bed/${1##*/}" && mount --bind "$bed/${1##*/}" "$1"; }
replace /etc/hosts <<<$'127.0.0.1 localhost\n10.88.0.10 login\n10.88.0.1 n1\n10.88.0.2 n2'
replace /etc/resolv.conf <<<'nameserver 127.0.0.1'

hostname login
mount -t tmpfs tmpfs /var/tmp
ip link set lo up
ip link add switch type bridge
ip address add 10.88.0.10/24 dev switch
ip link set switch up

for i in 1 2; do
    unshare --net --uts --mount bash -ec "
        hostname n$i
        mount -t tmpfs tmpfs /var/tmp
        mount -t tmpfs tmpfs /dev/shm
        echo \$\$ >$bed/n$i.host
        exec sleep infinity" &
    until [[ -s $bed/n$i.host ]]; do kill -0 $!; sleep 0.02; done
    ip link add to-n$i type veth peer name eth0 netns $!
    ip link set to-n$i master switch up
    nsenter --target $! --net sh -ec "ip link set lo up; ip address add 10.88.0.$i/24 dev eth0; ip link set eth0 up"
done

eventually() {
    until "$@" &>/dev/null; do
        ((SECONDS < 240)) || { echo "Gave up on: $*" >&2; tail $bed/*.log >&2; exit 1; }
        sleep 0.1
    done
}

if [[ ${1:-} == slurm ]]; then
    cat >$bed/slurm.conf <<CONF
ClusterName=testbed
SlurmctldHost=login
SlurmUser=root
StateSaveLocation=$bed/state
SlurmdSpoolDir=$bed/spool/%n
SlurmdPidFile=$bed/%n.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
MessageTimeout=60
KillWait=60
ReturnToService=2
MailProg=/bin/true
NodeName=n[1-2] CPUs=2 RealMemory=4000
PartitionName=main Nodes=ALL Default=YES MaxTime=60 PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
CONF
    mungekey --create --keyfile $bed/munge.key
    munged --foreground --force --key-file $bed/munge.key --seed-file $bed/munge.seed --pid-file $bed/munge.pid \
        &>$bed/munged.log &
    eventually munge --no-input
    slurmctld -D &>$bed/slurmctld.log &
    eventually sinfo
    for node in n1 n2; do
        nsenter --target "$(<$bed/$node.host)" --net --uts --mount slurmd -D &>$bed/$node.log &
    done
    is_idle() { [[ $(sinfo --noheader --partition main --format '%D %t') == '2 idle' ]]; }
    eventually is_idle
fi

echo ready
read -r || true
