"""What conditions cost: whole runs with and without them, counted in calls of the model.

python -m benchmarks.conditions [--problems 20]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import orjson

import estimation

EXAMPLE = Path(__file__).parents[1] / "docs/examples/aiyagari"


def run(spec, **keys):
    return estimation.run(spec, out=tempfile.mkdtemp(dir=SCRATCH.name), workers=0, tracking="off", **keys)


def equilibrium():
    """The example as it is, and with Brent's method for the interest rate inside the model."""
    outer = run(EXAMPLE / "spec.yaml")
    inner = run(EXAMPLE / "inner_loop.yaml")
    records = map(orjson.loads, (inner.directory / "journal.jsonl").read_bytes().splitlines())
    solves = sum(each["moments"][-1] for each in records if each.get("moments") and not each.get("repeat"))
    print(f"Aiyagari, household solves: {outer.evaluations:,} with `equilibrium`, {solves:,.0f} with an inner loop")


def constrained(seed):
    """A synthetic curved problem with 2 to 5 parameters, and a ball that keeps it from its best point."""
    rng = np.random.default_rng(3000 + seed)
    n = 2 + seed % 4
    A, B = rng.normal(size=(2, n + 2, n))
    truth, centre = rng.uniform(-1, 1, (2, n))

    def model(params):
        return {"m": A @ params["x"] + 0.3 * np.sin(B @ params["x"]), "far": np.sum((params["x"] - centre) ** 2)}

    values = model({"x": truth})["m"] + 0.05 * rng.normal(size=n + 2)
    spec = {
        "model": model,
        "parameters": {"x": {"size": n, "bounds": [-2, 2]}},
        "targets": {"m": {"value": values, "se": 0.05}},
    }
    free = run(spec)
    bound = run(spec, constraints=f"far <= {free.moments['far'] / 2}")
    assert bound.status == "converged" and all(each["binds"] for each in bound.conditions.values())
    return bound.evaluations / free.evaluations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20)
    SCRATCH = tempfile.TemporaryDirectory()
    ratios = [constrained(seed) for seed in range(parser.parse_args().problems)]
    print(
        f"A binding constraint, evaluations over those without it: median {np.median(ratios):.2f}, most "
        f"{max(ratios):.2f}"
    )
    print(np.round(ratios, 2))
    equilibrium()
