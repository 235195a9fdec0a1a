"""Measurements that have no peer: the cost of a sweep cell, and the driver's own time and memory."""

import resource
import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.search.papers import paper, savers
from estimation.problem.arrays import Array
from estimation.problem.search_settings import SearchSettings
from estimation.problem.space import Space
from estimation.search.methods import refine, search
from estimation.search.protocol import Answer, Outcome, Search


def drive(
    running: Search, residuals: Callable[[Array], Array], keep: bool = True
) -> tuple[Outcome, list[Answer], Array]:
    """The outcome, the answers, and the CPU seconds that the search itself took in each round."""
    answers, seconds, answer = [], [], None
    while True:
        began = time.process_time()
        try:
            points = running.send(answer).points  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value, answers, np.array(seconds)
        seconds.append(time.process_time() - began)
        answer = Answer(points, np.array([residuals(u) for u in points]))
        answers.append(answer if keep else Answer(points, points[:, :0]))


def count(answers: list[Answer]) -> int:
    return sum(len(answer.points) for answer in answers)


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
        baseline, history, _ = drive(search(space, settings, seed, 10**5), base.residuals)
        points, starts = np.vstack([answer.points for answer in history]), [m.point for m in baseline.minima]
        moments = np.vstack([answer.residuals for answer in history]) * base.targets + base.targets
        for moved in (base.moved(j, factor) for j in range(0, len(base.targets), 3) for factor in (0.95, 1.05)):
            known = Answer(points, moved.score(moments))
            cell, few, seconds = drive(
                refine(space, settings, seed, 10**5, known, starts, baseline.noise_radius), moved.residuals
            )
            fresh, many, _ = drive(search(space, settings, seed, 10**5), moved.residuals)
            one, other = cell.minima[0], fresh.minima[0]
            gap = np.abs(base.x(one.point) / base.x(other.point) - 1).max()
            figures.append([count(few), count(many), seconds.sum(), gap, abs(one.loss / other.loss - 1)])
        (few_mean, many_mean, cpu), (gap, loss_gap) = np.mean(figures, axis=0)[:3], np.max(figures, axis=0)[3:]
        yield [label, f"{few_mean:.0f}", f"{many_mean:.0f}", f"{gap:.0e}", f"{loss_gap:.0e}", f"{1e3 * cpu:.0f} ms"]


def size(seed: int) -> Iterator[list[str]]:
    """A synthetic problem with 50 parameters and 2,000 moments; then long histories on a small, rugged one."""
    rng = np.random.default_rng(seed)
    A, truth, error = rng.normal(size=(2000, 50)) / 7, rng.uniform(0.2, 0.8, 50), 0.01 * rng.normal(size=2000)
    targets = np.exp(A @ truth) + error
    problems = {50: lambda u: np.exp(A @ u) - targets, 4: lambda u: np.r_[np.sin(40 * u), u - 0.4]}
    yield ["", "evaluations", "rounds", "driver per round", "slowest round", "last tenth over second", "peak memory"]
    for label, n, keys, budget in [
        ("4 parameters, 1,000 starts", 4, {"starts": 1000}, 10_000),
        ("4 parameters, TPE alone", 4, {"method": "optuna", "local": "none", "max_evaluations": 2500}, 2500),
        ("50 parameters, width 16", 50, {}, 10**5),
        ("50 parameters, width 256", 50, {"width": 256}, 10**5),
        ("50 parameters, width 1,024", 50, {"width": 1024}, 10**5),
    ]:
        _, answers, seconds = drive(
            search(Space.unit(n), SearchSettings(**keys), seed, budget), problems[n], keep=False
        )
        tenths = [part.mean() for part in np.array_split(seconds[1:], 10)]  # the first round pays for imports
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        times = [f"{1e3 * seconds[1:].mean():.0f} ms", f"{1e3 * seconds[1:].max():.0f} ms"]
        yield [label, str(count(answers)), str(len(answers)), *times, f"{tenths[-1] / tenths[1]:.1f}", f"{peak:.0f} MB"]
