"""What `smm submit` checks, freezes and sends. sbatch and the dashboard are stand-ins."""

import io
import os
import re
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

import estimation
from estimation import InputError, RunError
from estimation.launch import courier, nearby, parcels, ray_jobs
from estimation.problem.document import read_document
from estimation.record.directory import RunDirectory
from estimation.workflows import jobs
from estimation.workflows.driver import Flags
from estimation.workflows.run import execute, stored_problem
from estimation.workflows.submit import Request, preview, submit
from tests.helpers import HERE, until
from tests.launch.fake_dashboard import dashboard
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
    monkeypatch.setattr(nearby, "LARGEST_FILE", 1000)
    for name in (".env", "id.pem", "old/provenance.json", "env/pyvenv.cfg", "panel/small.csv"):
        user.write(f"study/{name}", "x")
    user.write("study/panel/large.csv", "x" * 1001)
    code = send(out="study/run").code
    assert {path.name for path in code.iterdir()} == {"model.py", "spec.yaml", "inputs", "panel"}
    assert (code / "panel").is_symlink() and not (code / "inputs").is_symlink()
    assert re.search(r"too large to freeze: \S*study/panel\.", capsys.readouterr().err)


def test_running_in_a_submitted_folder_never_replaces_a_linked_file(user, monkeypatch):
    monkeypatch.setattr(nearby, "LARGEST_FILE", 0)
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
    user.write("bin/squeue", "#!/bin/sh\necho 'RUNNING|None|1:00|5:00|n1|/home/else/job.sh'")
    assert "no longer in the queue" in jobs.cancel(directory).words
    assert not Path("cancelled").exists()


def test_accounting_explains_a_job_that_has_left_the_queue(user):
    directory = send()
    user.write("bin/sacct", f"#!/bin/sh\necho 'OUT_OF_MEMORY|sbatch --parsable {directory.path}/job.sh'")
    status = jobs.status(directory)
    assert status.state == "failed" and "OUT_OF_MEMORY" in status.job and "Raise `memory`" in status.cause


def test_the_password_of_a_tracking_server_reaches_the_job_and_no_file(user):
    directory = send(tracking="http://me:hunter2@127.0.0.1:9")
    assert "MLFLOW_TRACKING_URI=http://me:hunter2@127.0.0.1:9" in Path("queued").read_text()
    assert not [file for file in directory.path.rglob("*") if file.is_file() and b"hunter2" in file.read_bytes()]


def test_a_run_that_was_not_submitted_has_a_status_but_no_job(user):
    local(user)
    directory = RunDirectory.existing("local")
    assert jobs.status(directory).state == "finished"
    with pytest.raises(InputError, match="has no job"):
        jobs.cancel(directory)


def test_a_dashboard_that_does_not_answer_is_named_before_a_folder_is_made(user):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        user.write("cluster.yaml", f"kind: ray_jobs\naddress: 127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(RunError, match=r"No Ray dashboard answers at http://127.0.0.1:\d+ \(Connection refused"):
            send()
    assert not Path(RUN).exists()


@pytest.mark.slow
def test_a_fetched_run_is_never_overwritten_and_a_cluster_without_tokens_is_sent_none(user, monkeypatch):
    monkeypatch.setattr(ray_jobs, "POLL_SECONDS", 0.1)
    monkeypatch.setenv("RAY_AUTH_TOKEN", "for-another-cluster")
    with dashboard(user.path / "head") as server:
        user.write("cluster.yaml", f"kind: ray_jobs\naddress: 127.0.0.1:{server.server_port}")
        directory = send()
        until(lambda: all(job["process"].poll() is not None for job in server.jobs.values()))
        assert jobs.fetch(directory).phase == "finished"
        assert {token for *_, token in server.requests} == {None}
    assert user.result(RUN) == local(user)
    directory.history.write_text("changed here")
    jobs.fetch(directory)
    assert directory.history.read_text() == "changed here"


def test_a_large_run_comes_back_in_parts_and_a_damaged_part_is_noticed(project, monkeypatch, capsys):
    monkeypatch.setattr(courier, "PART_BYTES", 4000)
    content = os.urandom(10_000)
    project.write("head/run/tables/a.csv", "").write_bytes(content)
    logs = []
    for part in range(3):
        courier.send(project.path / "head/run", part)
        logs.append(capsys.readouterr().out)
    counts, pieces = zip(*map(parcels.read_part, logs), strict=True)
    parcels.unpack(io.BytesIO(b"".join(pieces)), RunDirectory.at("home"))
    assert counts == (3, 3, 3) and Path("home/tables/a.csv").read_bytes() == content
    for cut in range(2, 7):
        with pytest.raises(RunError, match="damaged"):
            parcels.read_part(logs[0][:-cut][:-4])


def test_what_comes_back_stays_in_the_runs_folder_and_cannot_replace_its_code(project):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name in (
            "../out",
            f"{project.path}/abs",
            f"/{project.path}/abs",
            "code/model.py",
            "job.json",
            "result.json",
        ):
            archive.addfile(tarfile.TarInfo(name), io.BytesIO())
    packed.seek(0)
    parcels.unpack(packed, RunDirectory.at("home"))
    assert [path.name for path in project.path.rglob("*")] == ["home", "result.json"]


def test_the_package_that_is_shipped_runs_without_being_installed(project):
    project.write("run/spec.yaml", "")
    Path("parcel.zip").write_bytes(parcels.outbound(RunDirectory.at("run")))
    code = "import sys; sys.path.insert(0, 'parcel.zip'); import estimation.errors as e; print(e.__file__)"
    assert subprocess.check_output([sys.executable, "-IS", "-c", code], text=True).startswith("parcel.zip")
