"""AWS inside the testbed: moto's API, and machines that really boot, as the hosts n1 and n2. It runs on login.

A machine has an empty home, processes of its own and a real sshd. Its address is always its host's, and never one that
moto made up. `sudo`, `apt-get`, `cloud-init` and `shutdown` on it are stand-ins, and pip finds its packages installed.

Files in FOLDER steer it:
denied      actions that the account may not take; `Action!` is denied only when it is no dry run
spot-quota  vCPUs. While the file `no-spot` exists, spot machines are refused all the same
no-apt      while it exists, apt-get fails
"""

import io
import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from urllib.parse import parse_qs

from tests.launch.testbed import ADDRESSES, BED

FOLDER, PORT = f"{BED}/aws", 5000
VARIABLES = {
    "AWS_ENDPOINT_URL": f"http://{ADDRESSES['login']}:{PORT}",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
}
ON_A_MACHINE = VARIABLES | {
    "PATH": f"{FOLDER}/bin:{sys.base_prefix}/bin:/usr/bin:{sys.prefix}/bin",
    "PYTHONPATH": sysconfig.get_path("purelib"),
    "PIP_NO_INDEX": "1",
    "TMPDIR": "/var/tmp",
    "SMM_FIGURES": "off",
    "TRAIL": f"{FOLDER}/trail",
    "AUTOSCALER_UPDATE_INTERVAL_S": "2",
    "RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES": "100000000",
}
PROGRAMS = {
    "sudo": 'exec "$@"',
    "cloud-init": "true",
    "apt-get": f"if [ -e {FOLDER}/no-apt ]; then echo 'E: Unable to locate package python3-venv'; exit 100; fi",
    "shutdown": f'echo "$(hostname) $*" >>{FOLDER}/shutdowns',
}
BOOT = f"""
    mount -t tmpfs tmpfs /var/tmp && mount -t tmpfs -o mode=700,uid=1503 tmpfs /run/home/ubuntu && cd /run/home/ubuntu
    mkdir .ssh && echo "$1" >.ssh/authorized_keys && echo "$2" >.bash_profile && touch .bashrc && chown -R ubuntu .
    PATH={FOLDER}/bin:$PATH sh -c "$3"
    /usr/sbin/sshd -D -f {BED}/sshd_config &
    wait
"""
DENIAL = "<Error><Code>UnauthorizedOperation</Code><Message>No {}</Message></Error>"

hosts, machines = {}, {}  # by instance id


def setting(name):
    return file.read_text() if (file := Path(FOLDER, name)).exists() else ""


def boot(instance, key):
    host = next(host for host in ("n1", "n2") if host not in map(hosts.get, machines))
    profile = "".join(f"export {name}='{value}'\n" for name, value in ON_A_MACHINE.items())
    entering = ["nsenter", f"--target={Path(BED, f'{host}.host').read_text().strip()}", "--net", "--uts", "--mount"]
    alone = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    script = instance.user_data.decode()
    machines[instance.id] = subprocess.Popen([*entering, *alone, "bash", "-ec", BOOT, "boot", key, profile, script])
    hosts[instance.id] = host


def give_moto_machines():
    from moto.ec2.exceptions import EC2ClientError
    from moto.ec2.models.instance_types import InstanceType, InstanceTypeBackend
    from moto.ec2.models.instances import Instance, InstanceBackend
    from moto.servicequotas.models import ServiceQuotasBackend

    run, terminate = InstanceBackend.run_instances, Instance.terminate

    def run_instances(backend, *arguments, **keywords):
        if keywords["instance_market_options"] and Path(FOLDER, "no-spot").exists():
            raise EC2ClientError("MaxSpotInstanceCountExceeded", "Max spot instance count exceeded")
        reservation = run(backend, *arguments, **keywords)
        for instance in reservation.instances:
            boot(instance, backend.key_pairs[instance.key_name].public_key)
        return reservation

    def power_off(instance):
        if machine := machines.pop(instance.id, None):
            machine.kill()
            machine.wait()
        return terminate(instance)

    # Ray lists all types of machine at each start, and moto takes seconds to write out a thousand.
    InstanceTypeBackend.instance_types = [InstanceType(name) for name in ("m6i.xlarge", "c5.2xlarge")]
    InstanceBackend.run_instances, Instance.terminate = run_instances, power_off
    Instance.public_ip_address = Instance.private_ip_address = property(lambda it: ADDRESSES.get(hosts.get(it.id)))
    ServiceQuotasBackend.get_service_quota = lambda *_, **__: {"Value": float(setting("spot-quota") or 64)}


def with_rights(application):
    def answer(request, respond):
        body = request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        request["wsgi.input"], asked = io.BytesIO(body), parse_qs(body.decode())
        action = asked.get("Action", [""])[0]
        if {action, action + "!" * ("DryRun" not in asked)} & set(setting("denied").split()):
            respond("403 Forbidden", [])
            return [f"<Response><Errors>{DENIAL.format(action)}</Errors></Response>".encode()]
        return application(request, respond)

    return answer


def main():
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import run_simple

    os.umask(0)
    Path(FOLDER, "bin").mkdir(parents=True)
    for name, text in PROGRAMS.items():
        (file := Path(FOLDER, "bin", name)).write_text(f"#!/bin/sh\n{text}\n")
        file.chmod(0o755)
    Path(FOLDER, "shutdowns").touch()
    os.umask(0o22)
    give_moto_machines()
    run_simple(ADDRESSES["login"], PORT, with_rights(DomainDispatcherApplication(create_backend_app)), threaded=True)


if __name__ == "__main__":
    main()
