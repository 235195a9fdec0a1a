import os
import re
import subprocess
import sys

import pytest

from estimation import InputError
from estimation.launch.allocation import allocation_session, cpus_by_node, spans_nodes
from estimation.launch.config import KINDS, read_config, seconds_in
from estimation.spec.bundled import bundled

CLOUD = "kind: cloud\nprovider: aws\nregion: r\nmachine: m\nmax_nodes: 1\ncpus_per_node: 1\ntime: 5\n"


@pytest.mark.parametrize(
    ("time", "seconds"),
    [("90", 5400), ("1:30", 90), ("36:00:05", 129_605), ("2-3", 183_600), ("1-0:30", 88_200), ("1-01:01:01", 90_061)],
)
def test_times_mean_what_they_mean_to_slurm(time, seconds):
    assert seconds_in(time) == seconds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: slurm\ncpu_per_node: 2", "line 2: unknown key 'cpu_per_node'. Did you mean 'cpus_per_node'?"),
        ("kind: slrum", "Did you mean 'slurm'?"),
        ("nodes: 2", "needs the key `kind`"),
        ("kind: slurm\ntime: 12h", "line 2: time: '12h' is not a time limit"),
        ("kind: slurm\ntime: 1:75:00", "is not a time limit"),
        ("kind: slurm\ntime: 0", "is not a time limit"),
        ("kind: slurm\nnodes: 0", "nodes cannot be 0"),
        ("kind: slurm\nmemory: lots", "is not an amount of memory"),
        ('kind: slurm\npartition: "a\\nrm x"', "partition: give one line"),
        ('kind: slurm\nsbatch: {comment: "a\\nrm x"}', "'comment' takes one line"),
        ("kind: slurm\nsbatch: {'a b': 1}", "not the long name of a flag"),
        ("kind: slurm\nsbatch: {--nodes: 3}", "Use the key `nodes`"),
        ("kind: slurm\nsbatch: {quiet: true}", "must say the job's number"),
        ("kind: slurm\nnodes: 2\nsbatch: {ntasks: 64}", "'ntasks' can only be 2 here"),
        ("kind: slurm\nmemory: 16G\nsbatch: {mem-per-cpu: 2G}", "not `memory` and 'mem-per-cpu'. Keep one"),
        ("kind: slurm\nsbatch: {mem: 0, mem-per-gpu: 2G}", "not 'mem' and 'mem-per-gpu'"),
        ("kind: slurm\nnodes: 2\nworker_jobs: 4", "takes the place of `nodes`"),
        ("kind: slurm\nhost: -oProxyCommand=id", "what you would type after `ssh`"),
        ("kind: slurm\nhost: me@login:/scratch", "a path in the key `folder`"),
        ("kind: slurm\nhost: login\nfolder: $SCRATCH/smm", "variables are not expanded"),
        ("kind: slurm\nfolder: /scratch", "Add that key, or use --out"),
        ("kind: slurm\ncontainer: docker://python", "`apptainer pull`"),
        ("kind: ray_jobs\naddress: head:8265\nfolder: runs", "begin it with / or ~"),
        ("kind: ray_jobs", "'address' is missing"),
        ("kind: ray_jobs\naddress: ray://head:10001", "Ray's dashboard"),
        ("kind: ray_jobs\naddress: http://me:hunter2@head", "Use `token_file`"),
        ("kind: ray_jobs\naddress: head:8265\ntoken: hunter2", "Did you mean 'token_file'?"),
        ("kind: cloud\nprovider: gcp\nregion: r\nmachine: m\nmax_nodes: 1\ncpus_per_node: 1\ntime: 5", "`project`"),
        (f"{CLOUD}node_config: {{InstanceInitiatedShutdownBehavior: stop}}", "could outlive the run"),
        (f"{CLOUD}node_config: {{scheduling: {{maxRunDuration: null}}}}", "could outlive the run"),
        ("kind: kuberay\nworker_pod: {containers: {image: x}}\ntime: 5", "`containers` is a list of blocks"),
        ("kind: kuberay\nmax_nodes: 1\ncpus_per_node: 1", "'time' is missing"),
    ],
)
def test_a_bad_config_is_refused_by_name(project, text, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        read_config(project.write("cluster.yaml", text))
    assert "hunter2" not in str(caught.value)


def test_the_bundled_configs_are_valid_with_their_comments_switched_on_and_cover_every_kind(project):
    kinds = set()
    for path in bundled("cluster").glob("*.yaml"):
        fuller = re.sub(r"^# (?=\w+:( |$)|  - )", "", path.read_text(), flags=re.MULTILINE)
        assert read_config(project.write("fuller.yaml", fuller)) != read_config(path)
        kinds.add(read_config(path).kind)
    assert kinds == set(KINDS)


def test_unequal_nodes_keep_the_cpus_that_slurm_granted():
    assert cpus_by_node("32(x2),16,4(x3)") == [32, 32, 16, 4, 4, 4]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"JOB_NUM_NODES": "2"}, True),
        ({"JOB_NUM_NODES": "1"}, False),
        ({"JOB_NUM_NODES": "2", "STEP_ID": "0"}, False),
        ({"JOB_NUM_NODES": "2", "STEP_ID": "0", "PTY_PORT": "1"}, True),
    ],
    ids=["batch script", "one node", "one of srun's tasks", "interactive shell"],
)
def test_only_a_process_that_has_the_allocation_to_itself_spreads_over_it(monkeypatch, variables, expected):
    variables |= {"JOB_NODELIST": "n[1-2]", "JOB_CPUS_PER_NODE": "2(x2)"}
    monkeypatch.setattr("os.environ", {f"SLURM_{name}": value for name, value in variables.items()})
    assert spans_nodes() == expected


def test_a_config_in_an_unknown_users_home_is_named():
    with pytest.raises(InputError, match="cannot be read"):
        read_config("~no-such-user/cluster.yaml")


def test_variables_that_disagree_about_the_nodes_are_named(project, monkeypatch):
    for program in ("scontrol", "srun"):
        project.write(f"bin/{program}", "#!/bin/sh\necho n1 n2").chmod(0o755)
    monkeypatch.setenv("PATH", f"{project.path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_NODELIST", "n[1-2]")
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "4(x3)")
    with pytest.raises(InputError, match="has 2 nodes and SLURM_JOB_CPUS_PER_NODE has 3"), allocation_session():
        pass


def test_a_node_may_open_as_many_files_as_it_is_allowed():
    code = """
from resource import RLIMIT_NOFILE, getrlimit, setrlimit
from estimation.launch import node
setrlimit(RLIMIT_NOFILE, (200, 900))
node.main("n1", 1)  # it is never invited
assert getrlimit(RLIMIT_NOFILE) == (900, 900)
"""
    subprocess.run([sys.executable, "-c", code], stdin=subprocess.DEVNULL, check=True)
