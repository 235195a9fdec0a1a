"""Small problems with known answers, and short ways to estimate them and to read the result."""

import numpy as np
import pandas as pd
import pytest

import estimation


@pytest.fixture(name="estimate")
def estimate_fixture(tmp_path):
    """`estimation.estimate` in this process, with one local search and a folder of its own for each run."""
    runs = iter(range(10_000))

    def estimate(model, parameters, targets, **spec):
        spec = {"search": {"method": "least_squares"}, "workers": 0, "tracking": "off", **spec}
        return estimation.estimate(
            model, parameters=parameters, targets=targets, out=tmp_path / f"{next(runs)}", **spec
        )

    return estimate


def names(count):
    return [f"m{i}" for i in range(count)]


def by_name(values):
    return dict(zip(names(len(values)), np.asarray(values, float).tolist(), strict=True))


def with_se(values, se):
    return {name: {"value": value, "se": by_name(se)[name]} for name, value in by_name(values).items()}


def frame(matrix):
    return pd.DataFrame(matrix, names(len(matrix)), names(len(matrix)))


def array(mapping):
    """A result's mapping, or mapping of mappings, with NaN for null."""
    return np.array([array(item) if isinstance(item, dict) else item for item in mapping.values()], float)


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def positive_definite(rng, size):
    root = rng.normal(size=(size, size + 3))
    return root @ root.T / size


class Linear:
    """Five moments G (a, b) + D c, with correlated targets and a full weighting matrix."""

    rng = np.random.default_rng(4)
    G, D = rng.normal(size=(5, 2)), rng.normal(size=5)
    V, W = positive_definite(rng, 5) / 100, positive_definite(rng, 5)
    targets = G @ [1.0, -0.5] + D * 2 + rng.normal(size=5) / 10
    parameters = {"a": (-5, 5), "b": (-5, 5), "c": 2.0}  # noqa: RUF012
    L = np.linalg.solve(G.T @ W @ G, G.T @ W)


def linear(p):
    return by_name(Linear.G @ [p["a"], p["b"]] + Linear.D * p["c"])
