"""Models that are programs in other languages."""

import shutil
import subprocess

import pandas as pd
import psutil
import pytest

import estimation
from tests.helpers import HERE, REPOSITORY, until

EXAMPLE = REPOSITORY / "docs" / "examples" / "fortran"

PERL = r"""
    use JSON::PP;
    open my $in, "<", $ARGV[0]; my $request = decode_json(do { local $/; <$in> });
    my ($x, $slope) = ($request->{params}{x}, $request->{options}{slope});
    die "x is too large\n" if $x > 0.9;
    kill "SEGV", $$ if $x < 0.05;
    open my $scratch, ">", "fixed-name.txt"; printf $scratch "%.17g", $slope * $x; close $scratch;
    select undef, undef, undef, 0.02;
    open $scratch, "<", "fixed-name.txt"; my $y = <$scratch>;
    open my $out, ">", $ARGV[1];
    print $out $x > 0.8 ? '{"infeasible": "no equilibrium"}' : qq({"y": $y, "seed": $request->{seed}, "gap": null});
"""


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")


@needs("perl")
@pytest.mark.system
def test_a_program_with_a_fixed_file_name_gives_the_same_results_on_1_and_4_workers(project, shared_ray):
    project.write("model.pl", PERL)
    cases = [{"parameters": {"x": i / 40}, "options": {"slope": 3}, "seed": 5} for i in range(40)]
    one, four = (
        estimation.tabulate({"command": ["perl", "model.pl"]}, cases, workers=n, tracking="off") for n in (1, 4)
    )
    pd.testing.assert_frame_equal(one, four)
    assert one["status"].tolist() == ["crashed"] * 2 + ["ok"] * 31 + ["infeasible"] * 4 + ["error"] * 3
    good = one[one["status"] == "ok"]
    assert good["y"].tolist() == pytest.approx(3 * good["x"]) and set(good["moment.seed"]) == {5}
    assert "x is too large" in (one.attrs["directory"] / "journal.jsonl").read_text()
    assert not (project.path / "fixed-name.txt").exists()


@needs("gfortran")
@pytest.mark.system
def test_the_documented_fortran_model_is_estimated(project):
    shutil.copytree(EXAMPLE, project.path, dirs_exist_ok=True)
    subprocess.run(["gfortran", "-O2", "-o", "solow", "solow.f90"], check=True)
    result = estimation.run("spec.yaml", **HERE)
    # In the steady state K/Y = s / delta, and the return on capital is alpha Y/K - delta.
    assert result.estimates == pytest.approx({"saving": 3.0 * 0.06, "alpha": (0.05 + 0.06) * 3.0}, rel=1e-6)


def test_a_timeout_ends_the_programs_children_too_and_shows_its_standard_error(project):
    project.write("model.sh", f"sleep 600 & echo $! > '{project.path}/child'; echo stuck >&2; wait")
    spec = {"model": {"command": ["sh", "model.sh"]}, "parameters": {"x": (0, 1)}, "targets": {"y": 1}}
    outcome = estimation.evaluate(spec, evaluation={"timeout": 2})
    assert outcome["status"] == "timeout" and "stuck" in outcome["message"]
    child = int((project.path / "child").read_text())
    until(lambda: not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE, seconds=30)


def test_a_program_does_not_outlive_a_killed_run(project):
    project.write("model.sh", f"sleep 600 & touch '{project.path}/started'; wait")
    project.write("spec.yaml", "{model: {command: [sh, model.sh]}, parameters: {x: [0, 1]}, targets: {y: 1}}")
    run = project.start("evaluate", "spec.yaml")
    until((project.path / "started").exists, run)
    run.kill()
    run.communicate()
    until(lambda: not project.processes(), seconds=30)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("true", "wrote no moments"),
        ("echo 'y = 0.5' > $2", "not valid JSON"),
        *((f"echo '{{\"y\": {number}}}' > $2", "In Fortran") for number in (".5", "-1.", "1.0D-01", "1.0-100")),
        ("exit 4", "status 4"),
        ("LC_ALL=C cat grid.txt", "under `data:`"),
    ],
)
def test_a_program_that_breaks_the_protocol_is_told_how(project, script, cause):
    project.write("model.sh", script)
    spec = {"model": {"command": ["sh", "model.sh"]}, "parameters": {"x": (0, 1)}, "targets": {"y": 1}}
    outcome = estimation.evaluate(spec)
    assert outcome["status"] == "error" and cause in outcome["message"]


def test_words_of_a_command_never_reach_a_shell_and_declared_data_is_at_hand(project):
    project.write("odd $(name).sh", 'echo "{\\"y\\": $(cat inputs/level.txt), \\"length\\": ${#1}}" > "$3"')
    project.write("inputs/level.txt", "7")
    model = {"command": ["sh", "odd $(name).sh", "$HOME; `id`"]}
    outcome = estimation.evaluate(
        {"model": model, "data": ["inputs"], "parameters": {"x": (0, 1)}, "targets": {"y": 1}}
    )
    assert outcome["moments"] == {"y": 7, "length": len("$HOME; `id`")}


def test_a_program_can_open_a_file_that_an_option_names_above_the_specs_folder(project):
    project.write("data/rate.txt", "0.25")
    project.write("study/model.sh", """printf '{"rate": %s}' "$(cat ../data/rate.txt)" > "$2" """)
    project.write(
        "study/spec.yaml", "model: {command: [sh, model.sh]}\noptions: {file: ../data/rate.txt}\nparameters: {x: 1}"
    )
    assert estimation.evaluate("study/spec.yaml")["moments"] == {"rate": 0.25}
