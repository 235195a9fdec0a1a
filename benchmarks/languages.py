"""What a model in another language costs: `python -m benchmarks.languages calls`, or `run`.

`calls` times a model that does nothing, with 10 parameters and 10 moments, as a worker calls it. `run` estimates the
Julia starter twice, started once and started for each point. Times are CPU seconds, those of the programs included.
"""

import argparse
import os
import time
from pathlib import Path

import psutil

import estimation
from benchmarks.measure import scratch_folder
from estimation.commands.init import STARTER, init
from estimation.execution.loaded_models import LoadedModels
from estimation.execution.threads import thread_limit
from estimation.model.evaluation import Limits, Point, Setup
from estimation.model.languages import ADAPTERS
from estimation.model.source import find_model

NAMES = tuple(f"p{i}" for i in range(10))
ECHOES = {
    "model.py": "def moments(params):\n    return params",
    "model.jl": "moments(params, seed, options) = params",
    "model.R": "moments <- function(params, seed, options) params",
    "moments.m": "function m = moments(params, seed, options)\nm = params;\nend",
    "model.f90": "use smm\ndo while (next_request())\n"
    + "".join(f"call moment('{name}', param('{name}'))\n" for name in NAMES)
    + "call send_moments()\nend do\nend",
}
# What a user of `command:` would write, with our reader and writer of JSON in the place of a package.
ONE_POINT = f"""
struct Infeasible <: Exception; reason::String; end
module Files
Base.Experimental.@compiler_options optimize=0
include("{ADAPTERS / "json.jl"}")
end
include("model.jl")
request = Files.read_json(replace(read(ARGS[1], String), " " => ""))
output = try
    moments(request["params"], request["seed"], request["options"])
catch error
    error isa Infeasible ? (infeasible=error.reason,) : rethrow()
end
Files.write_json((text = IOBuffer();), output, 0)
write(ARGS[2], take!(text))
"""


def cpu_seconds() -> float:
    own = os.times()
    living = (child.cpu_times() for child in psutil.Process().children(recursive=True))
    return sum(own[:4]) + sum(sum(times[:4]) for times in living)


def calls(count: int = 2000) -> None:
    print("model        start, s   CPU a call, ms   median wall, ms")
    for file in ("smm.f90", "start.sh"):
        Path(file).write_bytes((STARTER / "languages" / "fortran" / file).read_bytes())
    for name, code in ECHOES.items():
        Path(name).write_text(code + "\n")
        given = {"command": ["sh", "start.sh"], "persistent": True} if name == "model.f90" else name
        source = find_model(given, Path.cwd(), Path.cwd())
        source = source.including({file.name: file for file in Path.cwd().glob("*.f90")})
        models = LoadedModels({"model": (source, Limits())}, time.time())
        setup = Setup("model", NAMES, 0)
        points = [Point(setup, tuple((i + j) / 7 for j in range(10))) for i in range(count)]
        began = cpu_seconds()
        models.evaluate(points[:3], is_series=True)
        started = cpu_seconds()
        evaluations = models.evaluate(points, is_series=True).evaluations
        each = (cpu_seconds() - started) / count
        assert all(evaluation.status == "ok" for evaluation in evaluations), evaluations[0].message
        wall = sorted(evaluation.seconds for evaluation in evaluations)[count // 2]
        print(f"{name:<12} {started - began:8.2f} {1000 * each:16.3f} {1000 * wall:17.3f}")
        models.reset()


def run(search: str) -> None:
    init(None, Path(), "julia")
    Path("one_point.jl").write_text(ONE_POINT)
    command = {"model": {"command": ["julia", "--startup-file=no", "one_point.jl"]}, "data": ["model.jl"]}
    for name, keys in {"model.jl:moments": {}, "command": command}.items():
        began = cpu_seconds()
        result = estimation.run("spec.yaml", search={"method": search}, workers=0, tracking="off", **keys)
        print(f"{name}: {cpu_seconds() - began:.1f} s, {result.evaluations} evaluations, {result.estimates}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["calls", "run"])
    parser.add_argument("--search", default="least_squares", help="The default search makes ten times as many calls.")
    arguments = parser.parse_args()
    with scratch_folder(), thread_limit(1):
        calls() if arguments.what == "calls" else run(arguments.search)
