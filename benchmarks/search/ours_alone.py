"""Measurements that have no peer: the cost of a whole run and of a sweep cell, and the driver's own time and memory."""

import resource
import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.search.papers import SOLVED, paper, savers
from estimation.arrays import Array
from estimation.problem.space import Space
from estimation.search.methods import refine, search
from estimation.search.protocol import Answer, Outcome, Search
from estimation.spec.search_settings import SearchSettings

RELATIVE = 1.0  # the size of a moment whose error is relative


def drive(
    running: Search, residuals: Callable[[Array], Array], keep: bool = True
) -> tuple[Outcome, list[Answer], Array]:
    """The outcome, the answers, and the CPU seconds that the search itself took in each round."""
    answers, seconds, answer = [], [], None
    while True:
        began = time.process_time()
        try:
            batch = running.send(answer)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value, answers, np.array(seconds)
        seconds.append(time.process_time() - began)
        points = batch.space.from_unit(batch.points)
        answer = Answer(batch.points, np.array([residuals(u) for u in points]))
        answers.append(Answer(points, answer.residuals if keep else points[:, :0]))


def count(answers: list[Answer]) -> int:
    return sum(len(answer.points) for answer in answers)


def whole_runs(models: list[str], seed: int) -> Iterator[list[str]]:
    """`auto` from random starts to its own end: runs that end at the best known loss; median evaluations / rounds."""
    yield ["", *models]
    for width in (16, 1):
        row = [f"auto, width {width}"]
        for problem in map(paper, models):
            runs = []
            for i in range(5 * seed, 5 * seed + (1 if problem.name == "house_lock" else 5)):
                case, settings = problem.case(i), SearchSettings(width=width)
                running = search(Space.unit(case.n, case.start), settings, i, settings.budget(case.n), sizes=RELATIVE)
                outcome, answers, _ = drive(running, problem.residuals)
                runs.append([outcome.minima[0].loss <= SOLVED[problem.name], count(answers), len(answers)])
            wins, (_, evaluations, rounds) = sum(run[0] for run in runs), np.median(runs, axis=0)
            row.append(f"{wins} of {len(runs)}; {evaluations:.0f} / {rounds:.0f}")
        yield row


def cells(seed: int) -> Iterator[list[str]]:
    """Every third target moved 5% each way: `refine` from the baseline against a fresh default run."""
    yield ["", "cell, evaluations", "fresh run", "largest gap in an estimate", "in the loss", "driver per cell"]
    problems = {
        "employment": paper("employment"),
        "a smooth simulation, synthetic": savers(),
        "employment, 10,000 simulated people": paper("employment", n_people=10_000),
    }
    for label, base in problems.items():
        settings, space, figures = SearchSettings(), Space.unit(base.box.shape[1]), []
        baseline, history, _ = drive(search(space, settings, seed, 10**5, sizes=RELATIVE), base.residuals)
        points, starts = (
            np.vstack([answer.points for answer in history]),
            [baseline.space.from_unit(m.point) for m in baseline.minima],
        )
        moments = np.vstack([answer.residuals for answer in history]) * base.targets + base.targets
        for moved in (base.moved(j, factor) for j in range(0, len(base.targets), 3) for factor in (0.95, 1.05)):
            known = Answer(points, moved.score(moments))
            cell, few, seconds = drive(
                refine(space, settings, seed, 10**5, known, starts, baseline.noise_radius, RELATIVE), moved.residuals
            )
            fresh, many, _ = drive(search(space, settings, seed, 10**5, sizes=RELATIVE), moved.residuals)
            one, other = cell.minima[0], fresh.minima[0]
            gap = np.abs(base.x(cell.space.from_unit(one.point)) / base.x(fresh.space.from_unit(other.point)) - 1).max()
            figures.append([count(few), count(many), seconds.sum(), gap, abs(one.loss / other.loss - 1)])
        (few_mean, many_mean, cpu), (gap, loss_gap) = np.mean(figures, axis=0)[:3], np.max(figures, axis=0)[3:]
        yield [label, f"{few_mean:.0f}", f"{many_mean:.0f}", f"{gap:.0e}", f"{loss_gap:.0e}", f"{1e3 * cpu:.0f} ms"]


def size(seed: int) -> Iterator[list[str]]:
    """A synthetic problem with 50 parameters and 2,000 moments; then long histories on a small, rugged one."""
    rng = np.random.default_rng(seed)
    A, truth, error = rng.normal(size=(2000, 50)) / 7, rng.uniform(0.2, 0.8, 50), 0.01 * rng.normal(size=2000)
    targets = np.exp(A @ truth) + error
    i = np.arange(12)
    problems = {
        50: lambda u: np.exp(A @ u) - targets,
        8: lambda u: 10 * (np.sin(12 * u[i % 8] - 6 + i) + 4 * u[(i + 1) % 8] - 2) - (i + 1),  # as in long_run.py
    }
    alone = {"method": "optuna", "local": "none"}
    yield ["", "evaluations", "per evaluation", "slowest batch", "last tenth over second", "peak memory"]
    for label, n, keys, budget in [
        ("8 parameters, width 16", 8, {"starts": 10**5}, 10_000),
        ("8 parameters, width 256", 8, {"starts": 10**5, "width": 256}, 100_000),
        ("8 parameters, Sobol alone", 8, alone | {"sampler": "sobol", "trials": 10_000}, 10_000),
        ("8 parameters, CMA-ES alone", 8, alone | {"sampler": "cmaes", "trials": 10_000}, 10_000),
        ("8 parameters, TPE alone", 8, alone | {"trials": 1500}, 1500),
        ("50 parameters, width 16", 50, {}, 10**5),
        ("50 parameters, width 256", 50, {"width": 256}, 10**5),
        ("50 parameters, width 1,024", 50, {"width": 1024}, 10**5),
    ]:
        _, answers, seconds = drive(
            search(Space.unit(n), SearchSettings(**keys), seed, budget), problems[n], keep=False
        )
        tenths = np.array_split(seconds[1:], 10)  # the first round pays for imports
        growth = f"{tenths[-1].mean() / tenths[1].mean():.1f}" if len(seconds) > 50 else ""
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        times = [f"{1e3 * seconds[1:].sum() / count(answers):.3f} ms", f"{1e3 * seconds[1:].max():.0f} ms"]
        yield [label, str(count(answers)), *times, growth, f"{peak:.0f} MB"]
