"""What `smm submit` checks, freezes and sends. sbatch and the dashboard are stand-ins."""

import json
import os
import re
import shutil
import subprocess
import time
from contextlib import closing, nullcontext
from pathlib import Path

import pytest

import estimation
from estimation import InputError, RunError
from estimation.commands import jobs
from estimation.commands.overview import overview
from estimation.commands.submit import Request, preview, submit
from estimation.launch import side_files
from estimation.model.fingerprint import file_digest
from estimation.record.directory import RunDirectory
from estimation.record.journal import JournalWriter
from estimation.spec.document import read_document
from estimation.workflows.driver import Flags
from estimation.workflows.opening import stored_problem
from estimation.workflows.run import execute
from tests.helpers import HERE, QUIETLY
from tests.launch.study import MODEL, local, write_study

RUN = "run"


@pytest.fixture
def user(project, monkeypatch):
    """A user whose Slurm takes every job and forgets it at once."""
    write_study(project)
    project.write("cluster.yaml", "kind: slurm\nnodes: 2\ncpus_per_node: 2")
    project.write("bin/sbatch", "#!/bin/sh\nenv >queued\necho 7").chmod(0o755)
    for program in ("squeue", "sacct"):
        project.write(f"bin/{program}", "#!/bin/sh\necho 'Invalid job id specified' >&2\nexit 1").chmod(0o755)
    project.write("bin/scancel", "#!/bin/sh\ntouch cancelled").chmod(0o755)
    monkeypatch.setenv("PATH", f"{project.path / 'bin'}:{os.environ['PATH']}")
    return project


def send(spec="study/spec.yaml", out=RUN, **keywords):
    return submit(Request(spec, "cluster.yaml", out, **{"tracking": "off"} | keywords)).directory


def run_the_job(directory):
    problem, provenance = stored_problem(directory)
    execute(problem, provenance["kind"] == "sweep", Flags(workers=0), directory.path)


def test_the_script_is_the_stored_one_and_a_dry_run_leaves_nothing(project, monkeypatch):
    write_study(project)
    project.write(
        "cluster.yaml",
        """
        kind: slurm
        nodes: 8
        cpus_per_node: 32
        time: 12:00:00
        partition: main
        memory: 64G
        sbatch: {mail_type: END, exclusive: true, comment: 'a "b"'}
        setup: [module load julia]
        python: /opt/my env/python
        """,
    )
    before = sorted(project.path.rglob("*"))
    monkeypatch.setenv("PATH", "")
    script = preview(Request("study/spec.yaml", "cluster.yaml", "/home/me/it's 100% $mine"))
    assert script == Path(__file__).with_name("expected_job.sh").read_text()
    assert sorted(project.path.rglob("*")) == before
    with pytest.raises(InputError, match="no `sbatch` on the PATH"):
        send()
    assert sorted(project.path.rglob("*")) == before


def test_awkward_names_reach_the_driver_as_text(user):
    user.write("show", '#!/bin/sh\nprintf "%s\\n" "$5"').chmod(0o755)
    user.write("cluster.yaml", f"kind: slurm\npython: {user.path}/show")
    out = """$(touch a) `touch b` 'c' "d" \\ ;e"""
    directory = send(out=out, dotted={"name": "x\ntouch f"})
    done = subprocess.run(["bash", directory.path / "job.sh"], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == str(user.path / out)
    assert not {"a", "b", "f"} & {path.name for path in user.path.iterdir()}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dotted": {"search.methd": "auto"}}, "unknown key 'methd'"),
        ({"dotted": {"evaluation.cpus": 3}}, "cpus_per_node is 2"),
        ({"sweep": True}, "nothing to sweep"),
    ],
)
def test_a_bad_spec_is_refused_before_anything_is_queued(user, keywords, message):
    with pytest.raises(InputError, match=message):
        send(**keywords)
    assert not Path("queued").exists() and not Path(RUN).exists()


@pytest.mark.parametrize(
    ("nodes", "dotted", "width"),
    [(2, {}, 16), (64, {}, 128), (64, {"evaluation.cpus": 2}, 64), (64, {"search.width": 5}, 5)],
)
def test_an_unset_width_fits_the_allocation_and_then_stays(user, nodes, dotted, width):
    for count in (nodes, 1000):
        user.write("cluster.yaml", f"kind: slurm\nnodes: {count}\ncpus_per_node: 2")
        assert read_document(send(dotted=dotted).spec).data["search"]["width"] == width


def test_small_files_are_frozen_large_ones_are_linked_and_private_ones_stay(user, monkeypatch, capsys):
    monkeypatch.setattr(side_files, "LARGEST_FILE", 1000)
    for name in (".env", "id.pem", "old/provenance.json", "env/pyvenv.cfg", "panel/small.csv"):
        user.write(f"study/{name}", "x")
    user.write("study/panel/large.csv", "x" * 1001)
    code = send(out="study/run").code
    assert {path.name for path in code.iterdir()} == {"model.py", "spec.yaml", "inputs", "panel"}
    assert (code / "panel").is_symlink() and not (code / "inputs").is_symlink()
    assert re.search(r"too large to freeze.*: \S*study/panel\.", capsys.readouterr().err)


def test_running_in_a_submitted_folder_never_replaces_a_linked_file(user, monkeypatch):
    monkeypatch.setattr(side_files, "LARGEST_FILE", 0)
    monkeypatch.setattr("estimation.record.frozen.LARGEST_SHIPPED", 0)
    assert (send().code / "inputs").is_symlink()
    estimation.run("study/spec.yaml", out=RUN, **HERE)
    assert Path("study/inputs/power.txt").read_text() == "2.1"


def test_a_frozen_model_may_read_absolute_paths_and_be_resumed_again_and_again(user):
    elsewhere = user.write("elsewhere/scale.txt", "1")
    user.write("study/model.py", f"{MODEL}\n    open({str(elsewhere)!r}).close()")
    directory, expected = send(), local(user)
    Path("study/inputs/power.txt").unlink()
    files = sorted(directory.code.rglob("*.*"))
    for _ in range(2):
        run_the_job(directory)
        assert user.result(RUN) == expected
    assert sorted(directory.code.rglob("*.*")) == files


@pytest.mark.parametrize("spec", ["study/spec.yaml", "src/economy/spec.yaml"], ids=["on the path", "around its spec"])
def test_a_model_in_a_package_of_the_users_is_frozen_too(user, monkeypatch, spec):
    user.write("src/economy/__init__.py", "")
    user.write("src/economy/slope.py", "SLOPE = 2")
    user.write("src/economy/line.py", "from economy.slope import SLOPE\nmoments = lambda p: {'y': SLOPE * p['x']}")
    model = "economy.line" if spec.startswith("study") else "line.py"
    user.write(spec, f"model: {model}\nparameters: {{x: 3}}")
    monkeypatch.syspath_prepend(user.path / "src")
    directory = send(spec)
    user.write("src/economy/slope.py", "SLOPE = 100")
    run_the_job(directory)
    assert user.result(RUN)["moments"] == {"y": 6}


def test_files_that_were_deleted_since_an_earlier_submission_do_not_reach_the_job(user):
    user.write("study/model.py", "import os\nmoments = lambda p: {'files': len(os.listdir('inputs'))}")
    user.write("study/spec.yaml", "model: model.py\nparameters: {x: 3}")
    deleted = [user.write(f"study/inputs/{name}", "1") for name in ("bad.txt", "old/bad.txt")]
    send()
    deleted[0].unlink()
    shutil.rmtree(deleted[1].parent)
    run_the_job(send())
    assert user.result(RUN)["moments"] == {"files": 1}


def test_the_neighbours_of_a_program_with_an_absolute_path_are_not_copied(user):
    program = user.write("tools/solver", "#!/bin/sh")
    program.chmod(0o755)
    user.write("tools/other", "x")
    user.write("study/spec.yaml", f"model: {{command: [{program}]}}\nparameters: {{x: 3}}")
    assert not list(send().code.rglob("other"))


def test_what_the_job_reads_in_place_is_named_and_an_edit_to_it_is_never_mixed_in(user, monkeypatch, capsys):
    helper, table = user.write("lib/far_helper.py", "SLOPE = 2"), user.write("elsewhere/table.txt", "1")
    user.write("study/model.py", "import far_helper\nmoments = lambda p, table: {'y': far_helper.SLOPE * p['x']}")
    user.write("study/spec.yaml", f"model: model.py\nparameters: {{x: 3}}\noptions: {{table: {table}}}")
    monkeypatch.syspath_prepend(helper.parent)
    local(user)
    directory = send("local", None)
    assert re.search(f"not frozen.*: {table}, {helper}\\. The job reads them", capsys.readouterr().err)
    helper.write_text("SLOPE = 100")
    assert "far_helper.py" in user.smm("resume", directory.path, expect=2, PYTHONPATH=str(helper.parent)).stderr


@pytest.mark.slow
def test_a_run_whose_data_the_copy_would_lack_is_refused_unharmed_with_a_cure_that_works(user):
    elsewhere = user.write("elsewhere/scale.txt", "1")
    user.write("study/model.py", MODEL.replace("a, b = ", f"open({str(elsewhere)!r}).close(); a, b = "))
    user.smm("run", "study/spec.yaml", "--out", "local", *QUIETLY)
    expected, directory = user.result("local"), RunDirectory.at("local")
    with pytest.raises(InputError, match=re.escape("""--set 'data=["../elsewhere/scale.txt"]'""")):
        send("local", None)
    assert not Path("queued").exists()
    run_the_job(directory)
    run_the_job(send("local", None, dotted={"data": ["../elsewhere/scale.txt"]}))
    assert user.result("local")["estimates"] == expected["estimates"]


def test_data_that_only_the_cluster_has_is_left_to_the_job_to_check(user):
    run_the_job(directory := send())
    stored = user.path / "storage" / "panel.txt"
    with closing(JournalWriter(directory.journal, directory.model_log)) as journal:
        journal.note_data("model", str(stored), file_digest(user.write("storage/panel.txt", "1")))
    stored.unlink()
    send(RUN, "swept", move="10%")
    send(RUN, None)
    stored.write_text("2")
    with pytest.raises(InputError, match=r"has changed.*panel\.txt"):
        run_the_job(directory)


def test_a_finished_run_is_the_baseline_of_a_submitted_sweep_and_is_left_as_it_is(user):
    before = local(user)
    directory = send("local", move="10%")
    assert jobs.status(directory).state == "failed"  # it left the queue without a result
    run_the_job(directory)
    assert user.result("local") == before and user.result(RUN)["estimates"] == before["estimates"]
    assert len(user.result(RUN)["cells"]) == 7 and jobs.status(directory).state == "finished"


def test_an_old_result_is_set_aside_for_a_new_job_and_kept_if_slurm_refuses(user):
    before = local(user)
    sbatch = Path("bin/sbatch").read_text()
    user.write("bin/sbatch", "#!/bin/sh\necho 'sbatch: error: Invalid account' >&2\nexit 1")
    with pytest.raises(InputError, match="sbatch: error: Invalid account"):
        send("local", None)
    assert user.result("local") == before
    user.write("bin/sbatch", sbatch)
    assert not send("local", None).result.exists()


def test_a_job_number_that_is_now_anothers_is_never_cancelled(user):
    directory = send()
    user.write("bin/squeue", "#!/bin/sh\necho 'RUNNING|None|1:00|5:00|n1|main|/home/else/job.sh'")
    assert "no longer in the queue" in jobs.cancel(directory).words
    assert not Path("cancelled").exists()


def queue_says(user, state, reason="None", partition="main"):
    user.write("bin/squeue", f"#!/bin/sh\necho '{state}|{reason}|0:00|5:00|n1|{partition}|{user.path}/{RUN}/job.sh'")


def test_every_state_of_slurms_is_over_only_if_the_job_cannot_go_on(user):
    """The states are those of squeue's manual in 22.05, and four that later versions added."""
    directory = send()
    phases = {
        "finished": "COMPLETED",
        "failed": "BOOT_FAIL FAILED NODE_FAIL OUT_OF_MEMORY",
        "stopped": "CANCELLED DEADLINE PREEMPTED TIMEOUT",
        "running": "RUNNING COMPLETING RESIZING SIGNALING STAGE_OUT",
        "waiting": "PENDING CONFIGURING RESV_DEL_HOLD REQUEUE_FED REQUEUE_HOLD REQUEUED REVOKED SPECIAL_EXIT STOPPED "
        "SUSPENDED LAUNCH_FAILED POWER_UP_NODE RECONFIG_FAIL UPDATE_DB",
    }
    for phase, states in phases.items():
        for state in states.split():
            queue_says(user, state)
            assert jobs.status(directory).state == phase, state


@pytest.mark.parametrize(
    ("reason", "partition", "is_hopeless"),
    [
        ("QOSMaxWallDurationPerJobLimit", "main", True),
        ("AssocMaxMemPerNode", "main", True),
        ("QOSMinCpuNotSatisfied", "main", True),
        ("QOSMaxNodePerUserLimit", "main", False),
        ("AssocMaxJobsLimit", "main", False),
        ("PartitionTimeLimit", "short,long", False),
        ("PartitionNodeLimit", "main", False),
    ],
)
def test_only_a_job_that_can_never_start_is_withdrawn_or_called_so(user, reason, partition, is_hopeless):
    user.write("bin/sinfo", "#!/bin/sh").chmod(0o755)
    queue_says(user, "PENDING", reason, partition)
    with pytest.raises(InputError, match=reason) if is_hopeless else nullcontext():
        send()
    assert Path("cancelled").exists() == is_hopeless
    user.write("bin/squeue", "#!/bin/sh")
    directory = send()
    queue_says(user, "PENDING", reason, partition)
    assert ("never start" in jobs.status(directory).job) == is_hopeless


def test_a_job_that_saved_and_was_refused_a_requeue_has_stopped_and_one_that_was_killed_has_failed(user):
    directory = send()
    queue_says(user, "FAILED")
    log = "== Job 7, attempt 1\n== Saved. Requeueing.\nRequested operation is presently disabled for job 7\n"
    user.write("run/job.log", log)
    assert jobs.status(directory).state == "stopped"
    user.write("run/job.log", f"{log}== Job 7, attempt 2\n[2026-01-02T03:04:05] error: Detected 1 oom_kill event\n")
    status = jobs.status(directory)
    assert status.state == "failed" and "oom_kill" in status.cause and "Raise `memory`" in status.cause


@pytest.mark.parametrize(
    ("driver", "shown", "is_requeued"),
    [
        ("exit 1", "JobState=COMPLETING PreemptTime=2026-01-02T03:04:05", True),
        ("kill -USR1 $PPID; exit 1", "JobState=RUNNING PreemptTime=None", True),
        ("kill -TERM $PPID; exit 1", "JobState=COMPLETING", False),
        ("exit 1", "JobState=RUNNING", False),
        ("trap '' TERM; kill -USR1 $PPID; exit 0", "JobState=RUNNING", False),
    ],
    ids=["preempted before the script hears of it", "warned", "cancelled", "failed", "finished just in time"],
)
def test_the_script_requeues_only_a_job_that_can_go_on_though_a_signal_comes_late(user, driver, shown, is_requeued):
    user.write("driver", f"#!/bin/sh\n{driver}").chmod(0o755)
    user.write("bin/scontrol", f'#!/bin/sh\nkill -TERM $$\necho {shown}\ntouch "$1"').chmod(0o755)
    user.write("cluster.yaml", f"kind: slurm\npython: {user.path}/driver")
    done = subprocess.run(["bash", send().path / "job.sh"], capture_output=True)
    assert (Path("requeue").exists(), done.returncode == 0) == (is_requeued, driver.endswith("0"))


def test_the_users_sbatch_variables_hold_only_where_the_config_is_silent(user, monkeypatch):
    user.write("cluster.yaml", "kind: slurm\ntime: 5\nmemory: 1G\nsbatch: {core-spec: 1}")
    for name in ("TIMELIMIT", "MEM_PER_NODE", "CORE_SPEC", "SIGNAL", "ERROR", "WAIT", "ARRAY_INX", "ACCOUNT"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    monkeypatch.setenv("SBATCH_MEM_PER_CPU", "1")  # Slurm would refuse it beside the config's `memory`
    for name in ("JOB_ID", "MEM_PER_CPU", "CONF"):  # as inside another job
        monkeypatch.setenv(f"SLURM_{name}", "1")
    send()
    kept = re.findall(r"^((?:SBATCH|SLURM)_\w+)=1$", Path("queued").read_text(), re.MULTILINE)
    assert sorted(kept) == ["SBATCH_ACCOUNT", "SLURM_CONF"]


def test_the_jobs_number_is_found_among_a_sites_own_words(user):
    user.write("bin/sbatch", "#!/bin/sh\necho 'Welcome'\necho '67108871;east'\necho 'Hours left: 1200'")
    job = json.loads((send().path / "job.json").read_text())
    assert (job["id"], job["cluster"]) == ("67108871", "east")


def test_a_python_in_the_home_folder_is_found_there(user):
    user.write("home/my env/python", "#!/bin/sh\necho found").chmod(0o755)
    user.write("cluster.yaml", "kind: slurm\npython: ~/my env/python")
    script, home = send().path / "job.sh", {"HOME": str(user.path / "home")}
    assert subprocess.check_output(["bash", script], env=os.environ | home, text=True).endswith("found\n")


def test_a_damaged_record_of_a_job_is_named(user):
    directory = send()
    user.write("run/job.json", '{"format": 1, "config": {"kind": "pbs"}}')
    with pytest.raises(InputError, match=r"job\.json does not describe a job"):
        jobs.status(directory)


def test_accounting_explains_a_job_that_has_left_the_queue(user):
    directory = send()
    user.write("bin/sacct", f"#!/bin/sh\necho 'OUT_OF_MEMORY|sbatch --parsable {directory.path}/job.sh'")
    status = jobs.status(directory)
    assert status.state == "failed" and "OUT_OF_MEMORY" in status.job and "Raise `memory`" in status.cause


def test_a_failure_is_explained_by_the_last_attempt_alone_even_in_the_shells_words(user):
    directory = send()
    queue_says(user, "FAILED")
    last = "== Job 7, attempt 2\n/spool/job7/slurm_script: line 31:  6428 Killed    python -m estimation"
    user.write("run/job.log", f"== Job 7, attempt 1\nStopped. Nothing is lost.\n{last}\n")
    status = jobs.status(directory)
    assert status.log == last and re.match(r"6428 Killed.*\n.*`memory`", status.cause)


def test_a_finished_run_is_fetched_on_a_machine_without_slurm(user, monkeypatch):
    directory = send()
    monkeypatch.setenv("PATH", "")
    with pytest.raises(RunError, match="`squeue` cannot be run"):
        jobs.fetch(directory)
    run_the_job(directory)
    assert jobs.fetch(directory).phase == "finished"


def test_a_job_that_cannot_be_asked_is_named_before_its_record_is_replaced(user, capsys):
    send()
    user.write("bin/squeue", "#!/bin/sh\necho 'Socket timed out' >&2\nexit 1")
    send(RUN, None)
    assert re.search(r"earlier job, 7, .*stop it by hand.*Socket timed out", capsys.readouterr().err)


def test_the_password_of_a_tracking_server_reaches_the_job_and_no_file(user):
    directory = send(tracking="http://me:hunter2@127.0.0.1:9")
    assert "MLFLOW_TRACKING_URI=http://me:hunter2@127.0.0.1:9" in Path("queued").read_text()
    assert not [file for file in directory.path.rglob("*") if file.is_file() and b"hunter2" in file.read_bytes()]


def test_all_runs_are_listed_with_their_state_best_loss_and_age(user):
    assert "no runs under runs/" in overview()
    loss = estimation.run("study/spec.yaml", out="runs/done", **HERE).loss
    made = json.loads(Path("runs/done/provenance.json").read_text())
    user.write("runs/done/provenance.json", json.dumps(made | {"created": "2001-01-01T00:00:00+00:00"}))
    send(out="runs/going")
    user.write("bin/squeue", f"#!/bin/sh\necho 'RUNNING|None|0:00|5:00|n1|main|{user.path}/runs/going/job.sh'")
    progress = {"format": 1, "state": "running", "updated": time.time(), "stage": "search", "best_loss": 0.25}
    user.write("runs/going/progress.json", json.dumps(progress))
    user.write("runs/broken/provenance.json", "{")
    user.write("runs/notes/todo.txt", "")
    header, _, *rows = (re.split(r"  +", line) for line in overview().partition("\n\n")[0].splitlines())
    assert header == ["run", "state", "best loss", "age"]
    assert [row[:3] for row in rows] == [
        ["runs/done", "finished", f"{loss:.6g}"],
        ["runs/going", "running", "0.25"],
        ["runs/broken", "unreadable", "-"],
    ]
    assert rows[0][3].endswith(" days") and rows[1][3].endswith((" s", " min"))


def test_a_job_that_was_killed_on_another_node_has_failed_and_can_be_submitted_again_at_once(user):
    directory = send()
    user.write("run/lock", f"process 9 on n7\n7.0\n{time.time():.0f}\n")
    queue_says(user, "NODE_FAIL")
    assert directory.is_live() and jobs.status(directory).state == "failed"
    assert not send(RUN, None).is_live()


def test_worker_jobs_are_sized_together_and_take_the_sites_flags_but_send_no_mail(user):
    user.write("cluster.yaml", "kind: slurm\nworker_jobs: 5\ncpus_per_node: 4\nsbatch: {mail-type: END, ntasks: 1}")
    directory = send()
    assert read_document(directory.spec).data["search"]["width"] == 20
    driver, worker = (set((directory.path / name).read_text().splitlines()) for name in ("job.sh", "job.worker.sh"))
    assert {"#SBATCH --nodes=1", "#SBATCH --ntasks=1", "#SBATCH --cpus-per-task=4"} <= driver & worker
    assert {"#SBATCH --mail-type=END", "#SBATCH --requeue"} <= driver - worker
    late = subprocess.run(["bash", directory.path / "job.worker.sh"], capture_output=True)
    assert (late.returncode, late.stdout) == (0, b"")  # it finds that the run has ended


def test_a_run_that_was_not_submitted_has_a_status_but_no_job(user):
    local(user)
    directory = RunDirectory.existing("local")
    assert jobs.status(directory).state == "finished"
    with pytest.raises(InputError, match="has no job"):
        jobs.cancel(directory)


def test_a_job_starts_from_a_run_that_it_cannot_see(user):
    first = estimation.run("study/spec.yaml", out="first", inference=False, search="least_squares", **HERE)
    directory = send(start_from="first", dotted={"inference": False})
    shutil.rmtree("first")
    run_the_job(directory)
    second = estimation.load(directory.path)
    assert second.estimates == pytest.approx(first.estimates, rel=1e-5) and "not searched again" in second.reason
