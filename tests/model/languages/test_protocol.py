"""`persistent: true`, with programs in the shell that keep to the protocol or break it."""

import os
import re
import signal
import sys
from contextlib import closing

import psutil
import pytest

import estimation
from estimation import InputError
from estimation.model import mentions
from estimation.model.evaluation import Limits, Setup
from estimation.model.program import ProgramFailed
from estimation.model.source import find_model
from tests.helpers import HERE, REPOSITORY, until

MODEL = {"command": ["sh", "model.sh"], "persistent": True}
READY = """exec 3<"$1" 4>"$2"; echo '{"id": 0}' >&4; id=0\n"""


def loop(body):
    return READY + f"while read -r request <&3; do id=$((id + 1)); {body}\ndone"


def reply(content, number="$id"):
    return f"""printf '{{"id": %s, {content}}}\\n' {number} >&4"""


class Program:
    def __init__(self, project, script, timeout=None):
        project.write("model.sh", script)
        self.runner = find_model(MODEL, project.path, project.path).model.start(Limits(timeout), None, None)
        self.close = self.runner.reset

    def __call__(self, **options):
        return self.runner.call(Setup("model", ("x",), 0, options), {"x": 0.5})


def test_the_documented_program_is_estimated_and_its_frozen_spec_runs(project):
    (code,) = re.findall(r'(?ms)^```python title="serve.py"\n(.*?)^```', (REPOSITORY / "docs/languages.md").read_text())
    project.write("serve.py", code)
    model = {"command": [sys.executable, "-S", "serve.py"], "persistent": True}
    result = estimation.estimate(model, {"a": (-1, 3)}, {"root": 1.5}, out="run", search="least_squares", **HERE)
    assert result.estimates["a"] == pytest.approx(2.25)
    assert estimation.evaluate("run")["moments"] == pytest.approx({"root": 1.5})


def test_a_second_reply_is_never_taken_for_that_of_the_next_point(project):
    late = reply('"infeasible": "no"') + "; sleep 0.1; " + reply('"moments": {"y": 1}')
    with closing(Program(project, loop(late))) as program:
        with pytest.raises(estimation.Infeasible):
            program()
        with pytest.raises(ProgramFailed, match='where a reply with "id": 2 was due'):
            program()


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ("echo 'y = 1' >&4", "error", "not one line of JSON"),
        (reply('"moments": {"y": .5}'), "error", "In Fortran"),
        (reply('"y": 1'), "error", "needs one of: moments"),
        (reply('"moments": {"y": 1, "y": 2}'), "error", "two moments called 'y'"),
        (reply('"rows": [1, 2]'), "error", "need `values`"),
        (reply('"error": "no grid"'), "error", "^no grid$"),
        ("echo last words; kill -s SEGV $$", "crashed", r"(?s)Segmentation fault.*last words"),
    ],
)
def test_a_program_that_fails_or_breaks_the_protocol_is_told_how(project, body, status, cause):
    with closing(Program(project, loop(body))) as program, pytest.raises(ProgramFailed, match=cause) as failed:
        program()
    assert failed.value.status == status


@pytest.mark.skipif(not os.path.exists("/proc/self/syscall"), reason="only Linux says what a process waits for")
def test_a_line_that_is_never_flushed_is_an_error_and_no_endless_wait(project):
    with closing(Program(project, loop("printf '{' >&4"))) as program, pytest.raises(ProgramFailed, match="flush it"):
        program()


@pytest.mark.parametrize(
    ("model", "script", "cause"),
    [
        (MODEL, "echo 'model.f90:3: Error: bad' >&2; exit 1", r"(?s)status 1 before it was ready.*model.f90:3"),
        (MODEL, "LC_ALL=C cat grid.txt", "under `data:`"),
        (MODEL, """echo '{"id": 0, "error": "no licence"}' >"$2" """, "no licence"),
        ({"command": ["sh"], "persistant": True}, "", "Did you mean 'persistent'"),
        ({"command": ["sh"], "persistent": "yes"}, "", "true or false"),
    ],
)
def test_a_program_that_cannot_start_is_refused(project, model, script, cause):
    project.write("model.sh", script)
    with pytest.raises(InputError, match=cause):
        estimation.estimate(model, {"x": (0, 1)}, {"y": 1})


def test_its_start_is_not_timed_and_a_timeout_ends_its_children(project):
    body = f"[ $id = 1 ] || {{ sleep 600 & echo $! >'{project.path}/child'; wait; }}; " + reply('"moments": [1]')
    with closing(Program(project, "sleep 0.7\n" + loop(body), timeout=0.5)) as program:
        assert program() == [1]
        with pytest.raises(ProgramFailed, match=r"still running after 0\.5 s"):
            program()
    child = int((project.path / "child").read_text())
    until(lambda: not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE, seconds=30)


def test_a_program_that_ends_between_calls_costs_no_point(project):
    with closing(Program(project, loop(reply('"moments": [%s]', "$id $$") + "; sleep 0.05; exit"))) as program:
        (first,), (second,) = program(), program()
        os.kill(second, signal.SIGKILL)
        assert len({first, second, *program()}) == 3


def test_messages_larger_than_a_pipe_pass_both_ways(project):
    script = READY + """head -n 1 <&3 | sed 's/.*"options"/{"id": 1, "moments"/' >&4"""
    with closing(Program(project, script)) as program:
        assert program(long=list(range(10**5))) == {"long": list(range(10**5))}


def test_it_does_not_outlive_a_killed_worker(project):
    project.write("model.sh", loop(f"sleep 600 & touch '{project.path}/started'; wait"))
    project.write("spec.yaml", "{model: {command: [sh, model.sh], persistent: true}, parameters: {x: 1}}")
    run = project.start("evaluate", "spec.yaml")
    until((project.path / "started").exists, run)
    run.kill()
    run.communicate()
    until(lambda: not project.processes(), seconds=30)


@pytest.mark.parametrize(
    ("syntax", "files", "unused"),
    [
        (
            mentions.JULIA,
            {
                "m.jl": 'c = \'"\'; y = x\'\ninclude("a/b.jl") # include("old.jl")\n#=\n"log"\n=#\nopen("log", "a")',
                "a/b.jl": 'include("c.jl"); f("$(@__DIR__)/d.csv", "#", joinpath("..", "e", "f.txt"))',
                **dict.fromkeys(["a/c.jl", "a/d.csv", "e/f.txt"], ""),
            },
            ["old.jl", "log"],
        ),
        (
            mentions.MATLAB,
            {
                "m.m": "y = x' * f(x)'; fprintf('%d', g); load grid\naddpath(genpath('lib')); pkg.h(Firm) % old",
                "f.m": "feval('deep')",
                **dict.fromkeys(["private/g.m", "grid.mat", "lib/x/deep.m", "+pkg/h.m", "@Firm/plus.m"], ""),
            },
            ["old.m", "lib/other.m", "runs/1/provenance.json", "runs/1/code/f.m"],
        ),
    ],
)
def test_the_files_that_code_mentions_are_found(project, syntax, files, unused):
    paths = [project.write(name, text) for name, text in files.items()]
    for name in unused:
        project.write(name, "")
    assert mentions.mentioned_files(paths[:1], project.path, syntax) == set(paths)
