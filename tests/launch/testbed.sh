#!/bin/bash
# The first process of a throw-away network with the hosts login, n1, n2 and laptop, and no route to anywhere else.
# testbed.py starts this in new namespaces. It prints "ready" and waits for its input to close; the kernel then ends all
# that was started inside. The hosts share their files, but each has a /var/tmp and a /dev/shm of its own.
# Its arguments add parts:
#   slurm       n1 and n2 are the nodes of a real Slurm cluster
#   accounting  with slurmdbd, and a queue that soon forgets a job
#   users       ada, bo and ubuntu, who are not root; a private /tmp; and the folders in $SHOWN within their reach
#   keys        a host key, and a config for sshd
#   sshd        with those, sshd on login and n1
set -euo pipefail
[[ $$ == 1 ]] || { echo "Start this through testbed.py." >&2; exit 2; }

mount -t tmpfs -o mode=755 tmpfs /run
bed=/run/testbed
mkdir -p $bed/{home,state,spool/n1,spool/n2} /run/munge
parts=" $* "
has() { [[ $parts == *" $1 "* ]]; }

replace() { cat >"$bed/${1##*/}" && mount --bind "$bed/${1##*/}" "$1"; }
replace /etc/hosts <<<$'127.0.0.1 localhost\n10.88.0.10 login\n10.88.0.1 n1\n10.88.0.2 n2\n10.88.0.3 laptop'
replace /etc/resolv.conf <<<'nameserver 127.0.0.1'

if has users; then
    replace /etc/passwd < <(
        awk -F: '$3 < 1000 || $3 > 60000' /etc/passwd
        for user in ada:1501 bo:1502 ubuntu:1503; do echo "${user%:*}:*:${user#*:}:100::/run/home/${user%:*}:/bin/bash"; done
    )
    for user in ada bo ubuntu; do install -d -o $user -m 700 /run/home/$user /run/home/$user/.ssh; done
    # Python may be in root's home. In these namespaces, an empty folder that leads only to it takes that home's place.
    umask 022
    mapfile -t shown <<<"$SHOWN"
    for i in "${!shown[@]}"; do mkdir -p $bed/shown/$i && mount --bind "${shown[i]}" $bed/shown/$i; done
    mount -t tmpfs tmpfs /tmp
    for i in "${!shown[@]}"; do
        until mkdir -p "${shown[i]}" && closed=$(namei -m "${shown[i]%/*}" | awk '/^ d.{8}-/') && [[ -z $closed ]]; do
            folder=${shown[i]%/*}
            until [[ $(stat -c %A "$folder") == *- ]]; do folder=${folder%/*}; done
            mount -t tmpfs -o mode=755 tmpfs "$folder"
        done
    done
    for i in "${!shown[@]}"; do mkdir -p "${shown[i]}" && mount --bind $bed/shown/$i "${shown[i]}"; done
    if [[ -c /dev/fuse ]]; then mknod -m 666 $bed/fuse c 10 229 && mount --bind $bed/fuse /dev/fuse; fi  # as on a cluster
fi

hostname login
mount -t tmpfs tmpfs /var/tmp
ip link set lo up
ip link add switch type bridge
ip address add 10.88.0.10/24 dev switch
ip link set switch up

i=0
for host in n1 n2 laptop; do
    i=$((i + 1))
    unshare --net --uts --mount bash -ec "
        hostname $host
        mount -t tmpfs tmpfs /var/tmp
        mount -t tmpfs tmpfs /dev/shm
        echo \$\$ >$bed/$host.host
        exec sleep infinity" &
    until [[ -s $bed/$host.host ]]; do kill -0 $!; sleep 0.02; done
    ip link add to-$host type veth peer name eth0 netns $!
    ip link set to-$host master switch up
    nsenter --target $! --net sh -ec "ip link set lo up; ip address add 10.88.0.$i/24 dev eth0; ip link set eth0 up"
done

eventually() {
    until "$@" &>/dev/null; do
        ((SECONDS < 240)) || { echo "Gave up on: $*" >&2; tail $bed/*.log >&2; exit 1; }
        sleep 0.1
    done
}

if has keys; then
    mkdir /run/sshd
    ssh-keygen -q -t ed25519 -N '' -f $bed/host_key
    printf '%s\n' "HostKey $bed/host_key" 'PidFile none' 'PasswordAuthentication no' 'SetEnv TMPDIR=/var/tmp' >$bed/sshd_config
fi

if has sshd; then
    /usr/sbin/sshd -D -e -f $bed/sshd_config &>$bed/sshd-login.log &
    nsenter --target "$(<$bed/n1.host)" --net --uts --mount /usr/sbin/sshd -D -e -f $bed/sshd_config &>$bed/sshd-n1.log &
    for host in login n1; do eventually grep -q listening $bed/sshd-$host.log; done
fi

if has slurm; then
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
GresTypes=gpu
NodeName=n[1-2] CPUs=2 RealMemory=4000 Gres=gpu:2
PartitionName=main Nodes=ALL Default=YES MaxTime=60 PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
CONF
    # Slurm takes any device file for a GPU.
    for i in 0 1; do mknod $bed/gpu$i c 1 3; done
    echo "Name=gpu File=$bed/gpu[0-1]" >$bed/gres.conf
    mungekey --create --keyfile $bed/munge.key
    munged --foreground --force --key-file $bed/munge.key --seed-file $bed/munge.seed --pid-file $bed/munge.pid \
        &>$bed/munged.log &
    eventually munge --no-input
    if has accounting; then
        mkdir $bed/database
        mariadbd --no-defaults --user=root --datadir=$bed/database --socket=$bed/database.socket --skip-grant-tables \
            --bind-address=127.0.0.1 &>$bed/database.log &
        eventually mariadb --no-defaults --socket=$bed/database.socket --execute 'select 1'
        printf '%s\n' DbdHost=login SlurmUser=root StorageType=accounting_storage/mysql StorageHost=127.0.0.1 \
            PidFile=$bed/slurmdbd.pid >$bed/slurmdbd.conf
        chmod 600 $bed/slurmdbd.conf
        printf '%s\n' AccountingStorageType=accounting_storage/slurmdbd AccountingStorageHost=login MinJobAge=2 \
            >>$bed/slurm.conf
        slurmdbd -D &>$bed/slurmdbd.log &
        eventually sacctmgr --noheader list cluster
    fi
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
