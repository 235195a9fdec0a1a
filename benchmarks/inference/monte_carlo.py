"""Do 95% intervals cover 95% of the time, and does a 5% J test reject 5% of true models? All data are synthetic.

Each replication draws a sample, estimates the targets' covariance from it, and calls `estimation.estimate` with a new
simulation seed. The weighting is diagonal, and so not efficient: the errors and J need their general formulas.

    python benchmarks/inference/monte_carlo.py [--estimations 1000] [--model smooth] [--ratio 10]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import estimation

PEOPLE = 2000
TRUTH = {"a": 0.3, "b": 0.8}
NAMES = ["m0", "m1", "m2", "m3"]


class Sample:
    """People with an observed x and a hidden shock. A moment is the mean of an outcome times a function of x."""

    def __init__(self, seed, people):
        rng = np.random.default_rng(seed)
        self.x, self.shock = rng.uniform(-2, 2, people), rng.normal(size=people)
        self.instruments = np.array([np.ones(people), self.x, self.x**2, self.x > 0])

    def __call__(self, params):
        return dict(zip(NAMES, (self.instruments @ self.outcome(params) / len(self.x)).tolist(), strict=True))


class Smooth(Sample):
    """Log-linear earnings."""

    def outcome(self, params):
        return np.exp(params["a"] + params["b"] * self.x + 0.5 * self.shock)


class Choice(Sample):
    """A probit choice, simulated by counting, so that every moment is a step function."""

    def outcome(self, params):
        return (params["a"] + params["b"] * self.x + self.shock > 0).astype(float)


MODELS = {"smooth": Smooth, "choice": Choice}


def one_estimation(model, ratio, replication, weighting):
    data_seed, simulation_seed = np.random.SeedSequence([ratio, replication]).generate_state(2).tolist()
    data = model(data_seed, PEOPLE)
    rows = pd.DataFrame((data.instruments * data.outcome(TRUTH)).T, columns=NAMES)
    with tempfile.TemporaryDirectory() as folder:
        result = estimation.estimate(
            model,
            options={"people": ratio * PEOPLE},
            parameters={"a": {"bounds": (-2, 2), "start": 0}, "b": {"bounds": (0, 3), "start": 1}},
            targets=rows.mean(),
            covariance=rows.cov() / PEOPLE,
            weighting=weighting,
            simulation_ratio=ratio,
            search={"method": "least_squares", "width": 6},
            seed=simulation_seed // 2,
            workers=0,
            tracking="off",
            out=Path(folder) / "run",
        )
    # A null interval counts as a miss, and a null J test as a rejection.
    intervals = result.confidence_intervals
    covers = {name: bool(ends) and ends[0] <= TRUTH[name] <= ends[1] for name, ends in intervals.items()}
    rejects = result.j_test is None or result.j_test["p_value"] < 0.05
    return covers | {"j_rejects": rejects, "null": None in (*intervals.values(), result.j_test)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimations", type=int, default=1000)
    parser.add_argument("--model", choices=MODELS)
    parser.add_argument("--ratio", type=int, help="S; by default 1 and 10")
    parser.add_argument("--weighting", default="diagonal")
    flags = parser.parse_args()
    print(
        f"{flags.estimations} estimations a row; a share of 5% is known to ±{np.sqrt(0.0475 / flags.estimations):.1%}"
    )
    print("model    S  covers a  covers b  J rejects  nulls  CPU seconds")
    for name in [flags.model] if flags.model else MODELS:
        for ratio in [flags.ratio] if flags.ratio else (1, 10):
            began = time.process_time()
            runs = pd.DataFrame(
                one_estimation(MODELS[name], ratio, i, flags.weighting) for i in range(flags.estimations)
            )
            a, b, rejects, _ = runs.mean()
            seconds = time.process_time() - began
            print(
                f"{name:7}{ratio:3}{a:10.1%}{b:10.1%}{rejects:11.1%}{runs['null'].sum():7}{seconds:13.0f}", flush=True
            )


if __name__ == "__main__":
    main()
