"""What the report costs, and how well `smm check` foresees a run.

python benchmarks/report.py              CPU time and size, for synthetic runs of 10,000 evaluations
python benchmarks/report.py --forecast   evaluations that bundled experiments take, against the forecast
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = {"workers": 0, "tracking": "off"}
EXPERIMENTS = ("employment", "employment/simulated", "homelessness", "amenities", "foreclosures/steady_state")


def synthetic_run(out: Path, parameters: int, moments: int) -> None:
    """A run of a linear model, whose history is then replaced by 10,000 random points: they fill every chart."""
    import estimation
    from estimation.record.history import Row, columns, write_history

    rng = np.random.default_rng(0)
    A, names = rng.normal(size=(moments, parameters)), [f"b{i}" for i in range(parameters)]
    data = A @ rng.uniform(-0.5, 0.5, parameters) + 0.1 * rng.normal(size=moments)
    result = estimation.estimate(
        lambda p: {"m": A @ np.array([p[name] for name in names])},
        dict.fromkeys(names, (-1, 1)),
        {"m": {"value": data, "se": 0.1}},
        search="least_squares",
        out=out,
        **HERE,
    )

    def row(x: np.ndarray) -> Row:
        m = A @ x
        return Row(1, "sampling", "ok", np.concatenate([[np.sum(((m - data) / 0.1) ** 2)], x, m]))

    points = rng.uniform(-1, 1, (10_000, parameters))
    write_history(out / "history.csv", columns(names, list(result.moments)), map(row, points))


def measure(folder: str) -> None:
    """In a new process, so that the imports of jinja2 and matplotlib count."""
    from estimation.record.directory import RunDirectory
    from estimation.record.files import read_json
    from estimation.report.outputs import finish_figures, write_outputs

    directory = RunDirectory.at(folder)
    result, seconds = read_json(directory.result), []
    for write in (write_outputs, finish_figures):
        began = time.process_time()
        assert not write(directory, result)
        seconds.append(time.process_time() - began)
    size = directory.report.stat().st_size / 1e6
    print(f"  report and tables {seconds[0]:.2f} s, {size:.2f} MB; figures {seconds[1]:.2f} s")


def costs(scratch: Path) -> None:
    for parameters, moments in ((6, 14), (50, 2000)):
        out = scratch / str(parameters)
        synthetic_run(out, parameters, moments)
        print(f"{parameters} parameters, {moments:,} moments", flush=True)
        subprocess.run([sys.executable, __file__, "--measure", str(out)], check=True)


def forecasts(scratch: Path) -> None:
    import estimation
    from estimation.workflows.forecast import forecast
    from estimation.workflows.opening import open_problem

    cases = [(name, "auto") for name in EXPERIMENTS] + [("employment", m) for m in ("least_squares", "nelder_mead")]
    for i, (name, method) in enumerate(cases):
        keys = {"search": {"method": method}}
        few, many, _ = forecast(open_problem(name, keys), 1.0, 0.0, None)["evaluations"]
        result = estimation.run(name, out=scratch / str(i), **keys, **HERE)
        print(f"{name}, {method}: {result.evaluations:,} in {result.rounds} rounds; forecast {few:,} to {many:,}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory() as folder:
            (forecasts if "--forecast" in sys.argv else costs)(Path(folder))
