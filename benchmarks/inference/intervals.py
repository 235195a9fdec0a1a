"""How often the product's 95% intervals cover, with default settings, on synthetic designs that are hard for them.

The designs are outside data: give the path of their file. Sample i of each uses `default_rng([7, i])`. An estimation
is the product's own task, run without a folder. A run has warned if it gave any warning above the standing notes on
what it assumed. Widths are medians, of the parameter that is covered least.

    python benchmarks/inference/intervals.py ../shared/inference/designs.py [--samples 400] [--only weak_iv]
"""

import argparse
import importlib.util
import sys
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimation.estimator.evaluator import TaskLog
from estimation.estimator.stages import estimate_stages, new_stages
from estimation.execution.pool import InProcessPool
from estimation.execution.scheduler import Scheduler
from estimation.notices import Kind
from estimation.record.journal import Memory
from estimation.workflows.opening import open_problem
from estimation.workflows.summary import notices, stage_result

QUIET = (Kind.ASSUMPTION, Kind.MISSING, Kind.STORED_WORK)


class Case(NamedTuple):
    spec: dict[str, Any]
    truth: dict[str, float]
    effect: float | None = None  # the true change in the counterfactual


def estimated(spec: dict[str, Any]) -> tuple[Any, set[Kind]]:
    problem = open_problem(spec)
    stages = new_stages(problem, lambda _: TaskLog())
    with closing(Scheduler(Memory(), lambda: InProcessPool(problem.models))) as scheduler:
        scheduler.run(estimate_stages(stages))
    return stage_result(stages[-1]), {notice.kind for notice in notices(stages[-1])}


def spec_of(sample: Any, only_se: bool = False, **keys: Any) -> dict[str, Any]:
    free, names = list(sample.box), [f"m{i}" for i in range(len(sample.targets))]

    def moments(params: dict[str, float]) -> dict[str, float]:
        return dict(zip(names, sample.model(np.array([params[name] for name in free])).tolist(), strict=True))

    def covariance(params: dict[str, float]) -> Any:
        return sample.covariance(np.array([params[name] for name in free]))

    targets = pd.DataFrame({"moment": names, "value": sample.targets})
    spec = {"model": moments, "parameters": {name: list(sample.box[name]) for name in free}, "targets": targets}
    if only_se:
        targets["se"] = np.sqrt(np.diag(sample.covariance))
    else:
        spec["covariance"] = (
            covariance if callable(sample.covariance) else pd.DataFrame(sample.covariance, names, names)
        )
    return spec | keys


def cases(designs: Any) -> dict[str, Callable[[np.random.Generator], Case]]:
    """Where a design estimates its covariance, `covariance_dof` is what `moments_from_data` or `Rows` bring."""

    def plain(design: str, arguments: Mapping[str, Any] = {}, **keys: Any) -> Callable[[np.random.Generator], Case]:
        def case(rng: np.random.Generator) -> Case:
            sample = getattr(designs, design)(rng, **arguments)
            return Case(spec_of(sample, **keys), dict(zip(sample.box, sample.truth, strict=True)))

        return case

    @cache
    def pseudo_true(weighting: str) -> dict[str, float]:
        sample = designs.false_lognormal(np.random.default_rng(0))
        sample.targets, sample.covariance = sample.extra["population_targets"], sample.extra["population_covariance"]
        return estimated(spec_of(sample, weighting=weighting, inference="off"))[0]["estimates"]

    def false_lognormal(weighting: str, rng: np.random.Generator) -> Case:
        return Case(
            spec_of(designs.false_lognormal(rng), weighting=weighting, covariance_dof=1999), pseudo_true(weighting)
        )

    @cache
    def employment() -> tuple[Any, dict[str, Any]]:
        from models.employment import covariance, moments

        problem, truth = open_problem("employment"), estimated({**bundled(), "inference": "off"})[0]["estimates"]
        names = list(problem.targets.names)
        return problem, {"model": moments, "covariance": covariance(truth).loc[names, names], "truth": truth}

    def bundled() -> dict[str, Any]:
        from models.employment import moments

        problem = open_problem("employment")
        box = {name: [entry.lower, entry.upper] for name, entry in problem.parameters.free.items()}
        targets = dict(zip(problem.targets.names, problem.targets.values.tolist(), strict=True))
        return {"model": moments, "parameters": box, "targets": targets, "weighting": "relative"}

    def false_employment(rng: np.random.Generator) -> Case:
        problem, known = employment()
        sample = designs.false_employment(rng, problem.targets.values, known["covariance"].to_numpy(), None, {})
        targets = dict(zip(problem.targets.names, sample.targets.tolist(), strict=True))
        return Case(bundled() | {"targets": targets, "covariance": known["covariance"]}, known["truth"])

    def smooth_simulation(ratio: float, rng: np.random.Generator, **keys: Any) -> Case:
        sample = designs.smooth_simulation(rng, ratio)
        simulator = cache(sample.extra["simulator"])

        def moments(params: dict[str, float], seed: int, policy: bool = False) -> dict[str, float]:
            x, (model, effect) = np.array([params["mu"], params["sigma"]]), simulator(seed)
            return dict(zip(("m0", "m1", "m2"), model(x).tolist(), strict=True)) | {"gain": policy * float(effect(x))}

        keys |= {
            "model": moments,
            "seed": sample.extra["seed"],
            "counterfactuals": {"on": {"options": {"policy": True}}},
        }
        return Case(
            spec_of(sample, **keys), dict(zip(sample.box, sample.truth, strict=True)), sample.extra["true_effect"]
        )

    def calibrated(rng: np.random.Generator) -> Case:
        sample = designs.calibrated(rng)
        spec = spec_of(sample, model=lambda p: named(sample.model(np.array([p["beta"]]), p["gamma"])))
        spec["parameters"]["gamma"] = {"value": sample.extra["gamma"], "se": sample.extra["se"]}
        return Case(spec, {"beta": sample.truth[0]})

    def two_stages(correlation: float, rng: np.random.Generator) -> Case:
        import tempfile

        import estimation

        sample = designs.two_stages(rng, correlation)
        joint = pd.DataFrame(sample.extra["joint"], ["wage", "m0"], ["wage", "m0"])
        first = estimation.estimate(
            lambda p: {"wage": p["w"]},
            {"w": (-2, 4)},
            {"wage": sample.extra["first_target"]},
            covariance=joint,
            search="least_squares",
            workers=0,
            tracking="off",
            out=FOLDER.enter_context(tempfile.TemporaryDirectory()) + "/first",
        )
        model = lambda p: {"m0": p["w"] + p["hours"]}  # noqa: E731
        return Case(spec_of(sample, model=model, covariance=joint, after=first), {"hours": sample.truth[0]})

    def step_probit(rng: np.random.Generator) -> Case:
        sample = designs.step_probit(rng)

        def moments(params: dict[str, float], seed: int) -> dict[str, float]:
            x, e = draws(seed)
            chooses = params["a"] + params["b"] * x + e > 0
            return named(np.array([np.ones(100), x, x > 0, x**2]) @ chooses / 100)

        draws = cache(lambda seed: np.random.default_rng(seed).standard_normal((2, 100)))
        spec = spec_of(sample, model=moments, seed=int(rng.integers(2**31)), covariance_dof=1999)
        return Case(spec, dict(zip(sample.box, sample.truth, strict=True)))

    def simulated_partial(rng: np.random.Generator) -> Case:
        sample = designs.partial(rng)
        draws = cache(lambda seed: np.random.default_rng(seed).standard_normal((2, 10_000)))

        def moments(params: dict[str, float], seed: int) -> dict[str, float]:
            c = np.cos(y := np.array([params["a"], params["b"]]) @ draws(seed))
            return named(np.array([y @ y / len(y), c.mean(), 2 * c @ c / len(y) - 1]))

        spec = spec_of(sample, model=moments, seed=int(rng.integers(2**31)))
        return Case(spec, dict(zip(sample.box, sample.truth, strict=True)))

    def persistent_series(rng: np.random.Generator) -> Case:
        import estimation

        sample = designs.persistent_series(rng)
        rows = pd.DataFrame(sample.extra["rows"], columns=[f"m{i}" for i in range(5)])
        covariance = estimation.moments_from_data(rows, lambda data: data, method="hac").covariance
        return Case(spec_of(sample, covariance=covariance), dict(zip(sample.box, sample.truth, strict=True)))

    optimal = {"weighting": "optimal"}
    return {
        "ridge, strength 20": plain("ridge", {"strength": 20}),
        "weak_iv, F = 500": plain("weak_iv", {"concentration": 2000}, weighting="two_step", covariance_dof=499),
        "near_bound, 6 se away": plain("near_bound", {"distance": 6}),
        "auxiliary_regression": plain("auxiliary_regression", covariance_dof=999),
        "smooth_simulation, S = 5 stated": partial(smooth_simulation, 5, simulation_ratio=5),
        "smooth_simulation, S = 1 omitted": partial(smooth_simulation, 1),
        "calibrated": calibrated,
        "two_stages, correlation -0.8": partial(two_stages, -0.8),
        "weak_iv, F = 2.9": plain("weak_iv", weighting="two_step", covariance_dof=499),
        "weak_iv, F = 8.7": plain("weak_iv", {"concentration": 31}, weighting="two_step", covariance_dof=499),
        "ridge, strength 1": plain("ridge", {"strength": 1}),
        "two_minima": plain("two_minima"),
        "partial": plain("partial"),
        "partial, S = 10": simulated_partial,
        "step_probit": step_probit,
        **{f"near_bound, {d} se away": plain("near_bound", {"distance": d}) for d in (0, 1)},
        **{f"false_lognormal, {w}": partial(false_lognormal, w) for w in ("diagonal", "optimal")},
        "false_employment": false_employment,
        "noisy_covariance, 40 clusters": plain("noisy_covariance", covariance_dof=39, **optimal),
        "noisy_covariance, dof not given": plain("noisy_covariance", **optimal),
        "earnings, diagonal": plain("earnings", covariance_dof=499),
        "earnings, optimal": plain("earnings", covariance_dof=499, **optimal),
        "horowitz, diagonal": plain("horowitz", covariance_dof=499),
        "horowitz, optimal": plain("horowitz", covariance_dof=499, **optimal),
        "dynamic_panel": plain("dynamic_panel", weighting="two_step", covariance_dof=99),
        "persistent_series": persistent_series,
        "biased_target": plain("biased_target"),
    }


def named(moments: np.ndarray) -> dict[str, float]:
    return {f"m{i}": value for i, value in enumerate(moments.tolist())}


def row(make: Callable[[np.random.Generator], Case], samples: int, search: str) -> str:
    covered, widths, warned, profiled, evaluations, kinds = [], [], [], [], [], Counter[str]()
    for i in range(samples):
        with FOLDER:
            case = make(np.random.default_rng([7, i]))
            result, said = estimated(case.spec | {"search": search})
        ends = {name: (result["confidence_intervals"] or {}).get(name) or (np.nan,) * 2 for name in case.truth}
        truth = dict(case.truth)
        if case.effect is not None:
            effect = result["counterfactuals"]["on"]["gain"]
            half, truth["the counterfactual"] = 1.96 * (effect["change_se"] or np.nan), case.effect
            ends["the counterfactual"] = effect["change"] - half, effect["change"] + half
        covered.append([low <= truth[name] <= high for name, (low, high) in ends.items()])
        widths.append([high - low for low, high in ends.values()])
        warned.append(bool(said - set(QUIET)))
        kinds.update(kind.name.lower() for kind in said - set(QUIET))
        profiled.append(result["confidence_sets"] is not None)
        evaluations.append(result["evaluations"])
    worst = int(np.mean(covered, axis=0).argmin())
    cells = [
        list(truth)[worst],
        f"{100 * np.mean(covered, axis=0)[worst]:.1f}",
        f"{np.nanmedian(widths, axis=0)[worst]:.3g}",
    ]
    cells += [f"{100 * np.mean(each):.0f}" for each in (warned, profiled)]
    return " | ".join([*cells, f"{np.median(evaluations):.0f}", ", ".join(f"{k} {n}" for k, n in kinds.most_common())])


FOLDER = ExitStack()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs")
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--only", nargs="*", default=[""], help="the rows whose names begin so")
    parser.add_argument("--search", default="auto", help="least_squares is five times quicker, and finds one basin")
    arguments = parser.parse_args()
    found = importlib.util.spec_from_file_location("designs", arguments.designs)
    assert found and found.loader
    sys.modules["designs"] = designs = importlib.util.module_from_spec(found)
    found.loader.exec_module(designs)
    print("| Design | Worst | Covers | Width | Warns | Sets | Evaluations | Warnings | CPU seconds |")
    for name, make in cases(designs).items():
        if name.startswith(tuple(arguments.only)):
            began = time.process_time()
            print(
                f"| {name} | {row(make, arguments.samples, arguments.search)} | {time.process_time() - began:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
