"""`smm check`: a minute with the model, to find what would otherwise spoil a long run. Nothing is recorded."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from estimation.arrays import Array, named
from estimation.commands.evaluate import default_values
from estimation.commands.probe import Probe
from estimation.errors import RunError, suggestion
from estimation.estimator.cold import CURE, difference_from_cold
from estimation.estimator.comparison import ROUNDING, difference
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.matrices import covariance_at
from estimation.estimator.solutions import evaluated
from estimation.estimator.stages import inheriting
from estimation.estimator.trials import Trial, pick, stacked
from estimation.execution.tasks import Task
from estimation.model.evaluation import Point
from estimation.notices import listed
from estimation.problem.loss_formula import loss_formula
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.scenario import Scenario
from estimation.problem.sweep_plan import plan_cells
from estimation.problem.weighting import standard_errors
from estimation.record.frozen import left_out
from estimation.search.region import Region
from estimation.workflows.forecast import Timings, forecast
from estimation.workflows.opening import last_checks
from estimation.workflows.outputs import faults_of
from estimation.workflows.prepare import sources_of
from estimation.workflows.room import want_of_room
from estimation.workflows.summary import best_of, failure_regions, untargeted

T = TypeVar("T")

MOST_SAMPLED = 256
TARGETS_SHOWN = 5
FIRST_TRIES = 8  # points that are tried for a first success, however long they take
STEPS = (0.05, 0.3, 0.45)  # shares of a parameter's range, each from another point, before it is said to move nothing
NO_CHANGE = 1e-12  # a relative change of a moment that is no change
SLOW_START = 3.0  # seconds
HUNG_AFTER, LEAST_PATIENCE = 20, 10.0  # a point is given up after that many typical calls; seconds


def check_problem(problem: Problem, seconds: float, workers: int | None, say: Callable[[str], None]) -> dict[str, Any]:
    """What was found for each stage, earliest first. `problems` would spoil the run, and `warnings` might."""
    cells = plan_cells(problem)
    last_checks(problem, bool(cells or problem.sweep.breakdown))
    first = problem.stages[0].earlier
    passed, stages = first.passes_on if isinstance(first, FinishedStage) else {}, []
    for stage in problem.stages:
        with tempfile.TemporaryDirectory(prefix="smm-check-", ignore_cleanup_errors=True) as scratch:
            checker = _Checker(inheriting(stage, passed), seconds / len(problem.stages), scratch, say)
            stages.append(checker.run(workers))
        if checker.best is None:
            break
        passed = named(stage.parameters.names, checker.best.values)
    return {"ok": not any(stage["problems"] for stage in stages), "sweep_cells": len(cells), "stages": stages}


def _first_targets(problem: Problem) -> list[dict[str, Any]]:
    """The first rows of the targets as they were understood, so that a column taken for another shows at a glance."""
    targets = problem.targets
    columns = {"value": targets.values, "se": standard_errors(targets, problem.covariance), "weight": targets.weights}
    known = {name: cells for name, cells in columns.items() if cells is not None and np.isfinite(cells).any()}
    return [
        {"moment": moment} | {name: float(cells[i]) if np.isfinite(cells[i]) else None for name, cells in known.items()}
        for i, moment in enumerate(targets.names[:TARGETS_SHOWN])
    ]


class _Checker:
    """The check of one stage. The most telling tests come first, and the time that is left goes to sampling the box."""

    def __init__(self, problem: Problem, seconds: float, scratch: str, say: Callable[[str], None]) -> None:
        self._problem, self._seconds, self._scratch, self._say = problem, seconds, scratch, say
        self._models = {role: model for role, model in problem.models.items() if role.count(".") == problem.depth}
        self._probe, self._log = Probe(self._models, scratch), TaskLog()
        self._queue = self._points()
        self._sampled: list[Trial] = []
        self._times = Timings()
        self._deadline = np.inf
        self._problems: list[str] = []
        self._warnings: list[str] = list(problem.weighting.warnings)
        self._untried: list[str] = []  # for lack of time, or of points at which the model has a solution
        self.best: Trial | None = None

    def _points(self) -> list[Array]:
        """Spread evenly over what the bounds and the constraints allow."""
        space, parameters = self._problem.space, self._problem.parameters
        if not space.n:
            return []
        u = np.array(list(islice(Region(space).sobol(np.random.default_rng(self._problem.seed)), MOST_SAMPLED)))
        return list(parameters.values(space.from_unit(u)))

    def _answer(self, task: Task[T], may_compile: bool = False) -> T:
        answer = None
        while True:
            self._log.to_repeat = None  # `_repeats` asks more of the model
            try:
                ask: Any = task.send(answer)
            except StopIteration as stop:
                return stop.value
            answer = []
            for point in ask.points:
                evaluation = self._probe.evaluate(point, None if may_compile else self._patience())
                answer.append((point, evaluation))
                if not may_compile and evaluation.status not in ("timeout", "crashed"):
                    self._times.note(evaluation, self._probe.was_first_call)

    def _patience(self) -> float | None:
        if self._problem.evaluation.timeout or not self._log.has_succeeded:
            return None
        return max(LEAST_PATIENCE, 2 * self._times.first[0] + HUNG_AFTER * self._times.typical)

    def _evaluate(self, values: Array) -> Trial:
        return self._answer(Evaluator(self._problem, self._log).evaluate(values[None], "checking"))[0]

    def _has_time(self, spared: float = 0.0) -> bool:
        return time.monotonic() + spared + self._times.typical * len(self._problem.setups) < self._deadline

    def _sample(self) -> Trial:
        self._sampled.append(self._evaluate(self._queue.pop(0)))
        return self._sampled[-1]

    def _sample_until(self, count: int, share_of_time: float) -> None:
        spared = (1 - share_of_time) * self._seconds
        while self._queue and len(self._sampled) < count and self._has_time(spared):
            self._sample()

    def run(self, workers: int | None) -> dict[str, Any]:
        problem = self._problem
        found: dict[str, Any] = dict.fromkeys(("deterministic", "moves_nothing", "untargeted", "forecast"))
        with closing(self._probe):
            self._say(f"{problem.name}: calling the model, which may have to compile")
            start, first = self._first_success()
            if first is not None:
                self._say(f"{problem.name}: trying it for up to {self._seconds:.0f} s")
                found["deterministic"] = self._repeats(first)
                self._deadline = time.monotonic() + self._seconds
                self._try_extras(first)
                coarse_seconds = self._try_coarse(first)
                self._try_warm_start()
                self._sample_until(FIRST_TRIES, share_of_time=1 / 3)
                found["moves_nothing"] = self._idle_parameters(first) if found["deterministic"] else None
                self._sample_until(MOST_SAMPLED, share_of_time=1)
                self.best, found["untargeted"] = best_of(problem, [first, *self._sampled]), untargeted(problem, first)
                found["forecast"] = forecast(problem, self._times.mean, self._times.first[0], workers, coarse_seconds)
                if problem.space.n:
                    room = want_of_room(problem, Path.cwd(), len(first.names), first.covariance is not None)
                    self._warnings += filter(None, [room])
        failures = failure_regions(problem, self._sampled)
        self._judge(start, first, failures)
        later = self._times.later
        return found | {
            "name": problem.name,
            "free_parameters": problem.space.n,
            "targets": len(problem.objective.targeted_names),
            "first_targets": _first_targets(problem),
            "loss_formula": loss_formula(problem.targets, problem.weighting.kind, problem.covariance is not None),
            "start": {"status": start.status, "loss": float(problem.objective.loss(start))},
            "load_seconds": self._probe.start_seconds,
            "compile_seconds": max(self._times.first[0] - self._times.typical, 0.0) if later else None,
            "seconds": {"median": self._times.typical, "slowest": max(later)} if later else None,
            "memory_bytes": self._probe.peak_memory or None,
            "sampled": len(self._sampled),
            "failures": failures,
            "problems": self._problems,
            "warnings": self._warnings,
            "not_checked": self._untried,
        }

    def _first_success(self) -> tuple[Trial, Trial | None]:
        """The trial at the start, and the first that succeeded."""
        problem, deadline = self._problem, time.monotonic() + self._seconds
        values = default_values(problem)
        middle = np.array([{**values, **problem.parameters.fixed}[name] for name in problem.parameters.names])
        start = trial = self._evaluate(middle) if problem.parameters.holds(middle) else self._sample()
        while trial.status != "ok" and self._queue:
            kinds = Counter(each.status for each in self._sampled)
            is_hopeless = kinds["crashed"] + kinds["timeout"] >= FIRST_TRIES
            if is_hopeless or (len(self._sampled) >= FIRST_TRIES and time.monotonic() > deadline):
                break
            trial = self._sample()
        if trial.status != "ok":
            self._log.returned.refuse_unknown(problem)
        return start, trial if trial.status == "ok" else None

    def _repeats(self, first: Trial) -> bool:
        """Whether one point gives the same moments after another call, and in another process."""
        if self._queue:
            self._sample()
        again = self._evaluate(first.values)
        self._probe.close()
        elsewhere = self._evaluate(first.values)
        cures = {
            "at a second call": "Draw all shocks from the `seed` argument, and keep nothing from call to call.",
            "in a second process": "Seed the shocks that are drawn when the model is loaded or built.",
        }
        for (where, cure), other in zip(cures.items(), (again, elsewhere), strict=True):
            if change := difference(first, other, ROUNDING, self._problem.targets.names):
                self._problems.append(f"The model is not deterministic: {where}, {change}. {cure}")
                return False
        return True

    def _try_extras(self, first: Trial) -> None:
        """What a run calls only once its search is over."""
        problem, evaluator = self._problem, Evaluator(self._problem, self._log)
        try:
            self._answer(covariance_at(problem, first), may_compile=True)
        except RunError as error:
            self._problems.append(str(error))
        if problem.outputs is not None:
            faults = faults_of(problem.outputs.label, self._probe.evaluate(problem.outputs_at(first.values), None))
            self._warnings += [f"At a trial point, {fault}" for fault in faults]
        scenarios = list(problem.counterfactuals.items())
        for i, (name, scenario) in enumerate(scenarios):
            curves = {each.curve and each.curve.name for _, each in scenarios[max(i - 1, 0) : i + 2]}
            if scenario.curve and 0 < i < len(scenarios) - 1 and len(curves) == 1:  # a curve's two ends will do
                continue
            if self._has_time():
                self._try_counterfactual(evaluator, name, scenario, first)
            else:
                self._untried.append(f"the counterfactual '{name}'")

    def _try_counterfactual(self, evaluator: Evaluator, name: str, scenario: Scenario, first: Trial) -> None:
        parameters = self._problem.parameters
        values = scenario.applied(parameters, first.values)
        for j, ends in zip(parameters.columns(list(scenario.ranges)), scenario.ranges.values(), strict=True):
            values[j] = np.clip(values[j], *ends)
        (trial,) = self._answer(evaluated(evaluator, scenario, values[None]), may_compile=True)
        if trial.status != "ok":
            said = self._warnings if trial.status == "infeasible" else self._problems
            said.append(f"The counterfactual '{name}' ended as '{trial.status}' at a trial point:\n{trial.message}")
        elif unknown := [moment for moment in scenario.moments if moment not in trial.names]:
            self._problems.append(
                f"The counterfactual '{name}' needs the moment '{unknown[0]}', which the model does not return. "
                + suggestion(unknown[0], trial.names)
            )

    def _try_coarse(self, first: Trial) -> float | None:
        """The seconds that a call of the coarse model takes, if there is one and it solves here."""
        if (coarse := self._problem.coarse) is None:
            return None
        point = Point(coarse.setups[0], tuple(first.values.tolist()))
        *_, evaluation = (self._probe.evaluate(point, None) for _ in range(2))  # the first may compile
        evaluator = Evaluator(coarse, TaskLog(has_succeeded=True))
        if (trial := evaluator.lined_up(evaluator.averaged([(point, evaluation)], ""))).status == "ok":
            return evaluation.seconds
        said = self._warnings if trial.status == "infeasible" else self._problems
        said.append(
            f"With search.coarse, the model ended as '{trial.status}' where it has a solution:\n{trial.message}"
        )
        return None

    def _try_warm_start(self) -> None:
        """A new point, from the state of the others and then from cold."""
        problem = self._problem
        if not (problem.evaluation.warm_start and self._queue):
            return
        for values in self._queue[-FIRST_TRIES:]:
            if not self._has_time():
                break
            (warm,) = self._answer(Evaluator(problem.searched, self._log).evaluate(values[None], "checking"))
            if warm.status == "ok":
                if change := difference_from_cold(problem, warm, self._evaluate(values), stacked([warm])):
                    self._warnings.append(f"Warm starts change the moments: {change}. {CURE}")
                return
        self._untried.append("whether a warm start gives the cold moments")

    def _idle_parameters(self, first: Trial) -> list[str] | None:
        """The free parameters that move no targeted moment. Fixed ones that move no moment at all get a warning."""
        parameters = self._problem.parameters
        suspects = [
            name for name in (*self._problem.space.names, *parameters.movable) if name not in self._problem.inherited
        ]
        suspects = [name for name in suspects if name not in parameters.free or parameters.free[name].prior is None]
        bases, tests = [first], Counter[str]()
        for i, step in enumerate(STEPS):
            while suspects and len(bases) <= i and self._queue and self._has_time():
                bases += [trial] if (trial := self._sample()).status == "ok" else []
            for name in list(suspects):
                moves = self._moves(name, bases[min(i, len(bases) - 1)], step) if self._has_time() else None
                tests[name] += moves is not None
                if moves:
                    suspects.remove(name)
        idle = [name for name in suspects if tests[name] >= 2]
        if free := [name for name in idle if name in parameters.free]:
            self._problems.append(
                f"No targeted moment moves with {listed(free)}, at any point tried. Check the spelling in the model, "
                "add a target that depends on it, or hold it fixed."
            )
        if fixed := [name for name in idle if name not in free]:
            self._warnings.append(f"No moment of the baseline moves with the fixed {listed(fixed)}. Is that meant?")
        if unknown := [name for name in suspects if name in parameters.free and name not in idle]:
            self._untried.append(f"whether a moment moves with {listed(unknown)}")
        return free if free or not unknown else None

    def _moves(self, name: str, base: Trial, step: float) -> bool | None:
        """Whether a step either way changes the moments. None if the model has no solution at either."""
        problem, space = self._problem, self._problem.space
        parameters, found = problem.parameters, None
        for sign in (1, -1):
            x, fixed = parameters.x(base.values), {}
            if name in space.names:
                j = space.names.index(name)
                x[j] = space.from_unit(space.to_unit(x) + sign * step)[j]
            else:
                fixed[name] = parameters.fixed[name] + sign * step * (abs(parameters.fixed[name]) or 1.0)
            if np.array_equal(values := parameters.at(x, fixed), base.values) or not space.allows(x):
                continue
            if (moved := self._evaluate(values)).status != "ok":
                continue
            before, after = base.moments, pick(moved.names, moved.moments, base.names)
            if name in space.names:
                before, after = base.matched[problem.objective.needed], moved.matched[problem.objective.needed]
            if found := not np.allclose(before, after, rtol=NO_CHANGE, atol=0, equal_nan=True):
                break
        return found

    def _judge(self, start: Trial, first: Trial | None, failures: Mapping[str, Any]) -> None:
        problem, objective = self._problem, self._problem.objective
        targets = int((objective.weights.used | objective.equalities).sum())
        is_python = problem.model.model.runs_in_worker
        if first is None:
            self._problems.append(
                f"The model failed at every point tried. The first ended as '{start.status}':\n{start.message}\n"
                + "`smm evaluate` calls it once in this process, where a debugger can follow it." * is_python
            )
        elif start.status != "ok" and np.isfinite(problem.space.start).any():
            self._warnings.append(f"The model fails at the start that the spec gives ({start.status}).")
        if targets < problem.space.n:
            self._problems.append(
                f"{problem.space.n} free parameters cannot be identified from {targets} targets"
                f"{', conditions and priors' * (targets > len(objective.targeted_names))}. Hold some fixed."
            )
        if isinstance(problem.earlier, Problem):
            self._warnings.append("The earlier stage is not estimated here: its best trial point stands in.")
        if first is None:
            return
        self._warnings += left_out(sources_of(problem), self._probe.files_read)
        was_kept = any(any(Path(self._scratch).rglob(pattern)) for pattern in ("*.nbc", "functions/*"))
        if min(self._times.first) - self._times.typical > SLOW_START and is_python and not was_kept:
            self._warnings.append(
                "Every worker's first call is slow, and no compiled code was kept. docs/models.md says what can be."
            )
        if self._queue and len(self._sampled) < FIRST_TRIES:
            self._untried.append("the share of the box that fails")
        elif sum(region["points"] for region in failures.values()) > len(self._sampled) / 2:
            self._warnings.append("Most of the box fails. Narrower bounds, or constraints, would save evaluations.")
        cures = {
            "error": "If it has no solution there, "
            + ("raise estimation.Infeasible." if is_python else "say that it is infeasible: see docs/languages.md."),
            "crashed": f"Each crash costs a new {'worker' if is_python else 'start of the model'}.",
            "timeout": "" if problem.evaluation.timeout else "Set evaluation.timeout, or a run will wait for them.",
        }
        for kind, region in failures.items():
            if kind in cures:
                said = f"{region['points']:,} points ended as '{kind}'. {cures[kind]}".strip()
                self._warnings.append(f"{said} One of them:\n{region['example']}")
