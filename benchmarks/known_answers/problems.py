"""Synthetic problems with a known answer, posed as carelessly as people pose them.

Each is drawn from its seed alone: 1 to 20 parameters of sizes from 1e-5 to 1e4, bounds up to a million times too wide,
and at times constraints, a region where the model fails, a solver's ripple, or targets that no point meets exactly.
A model is written in natural units z, in which the answer is of order one, and is given x = scale * z.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

import estimation

Array = NDArray[np.float64]
Moments = Callable[[Array], Array]

PRECISION = 0.01  # of each target, as a share of its size
PEOPLE = 20_000
# Warnings that say nothing against the estimate. Any other counts as the run having warned.
ROUTINE = ("no se or covariance", "No covariance was given", "There is no J test", "no simulation_ratio")

OF_POSITIVES = [np.log, np.sqrt, np.reciprocal, np.square, lambda z: z / (1 + z), lambda z: np.exp(-z), lambda z: z]
OF_ANY_SIGN = [np.tanh, np.arcsinh, expit, lambda z: z + z**3, lambda z: z]


@dataclass(frozen=True)
class Drawn:
    family: str
    model: Callable[[dict[str, float]], dict[str, Array]]
    spec: dict[str, Any]  # the keywords of `estimation.estimate`
    answer: Array
    sizes: Array  # what an error in each parameter is measured against
    loss: float  # at the answer
    margin: float  # a loss within this of the answer's is as good

    def is_as_good(self, moments: Array) -> bool:
        """Whether these moments fit as well as the answer's."""
        targets = self.spec["targets"].values()
        values, errors = np.array([(t["value"], t["se"]) if isinstance(t, dict) else (t, t) for t in targets]).T
        with np.errstate(all="ignore"):
            return bool((((moments - values) / errors) ** 2).sum() <= self.loss + self.margin)

    def verdict(self, result: Any) -> str:
        """right; or, for a wrong estimate: silent, warned, or unconverged."""
        error = np.abs(np.array(list(result.estimates.values())) - self.answer) / self.sizes
        if error.max() <= 1e-3 or result.loss <= self.loss + self.margin:
            return "right"
        if result.status != "converged":
            return "unconverged"
        return "warned" if any(not any(words in text for words in ROUTINE) for text in result.warnings) else "silent"


def _mixing(rng: np.random.Generator, m: int, n: int) -> Array:
    """Each moment leans on one parameter, and a little on all the others."""
    return np.eye(n)[np.arange(m) % n] + 0.5 * rng.uniform(-1, 1, (m, n)) / np.sqrt(n)


def _transforms(choices: list[Any]) -> Callable[[np.random.Generator, Array, int], Moments]:
    def family(rng: np.random.Generator, answer: Array, m: int) -> Moments:
        A, kinds = _mixing(rng, m, len(answer)), rng.integers(len(choices), size=len(answer))
        return lambda z: A @ np.array([choices[kind](value) for kind, value in zip(kinds, z, strict=True)])

    return family


def _products(rng: np.random.Generator, answer: Array, m: int) -> Moments:
    powers = np.abs(_mixing(rng, m, len(answer))) * rng.uniform(0.5, 2, (m, 1))
    return lambda z: np.prod(z**powers, axis=1) + 0.2 * z.mean()


def _ratios(rng: np.random.Generator, answer: Array, m: int) -> Moments:
    """Shares and durations, as a model of flows between states gives them."""
    A = np.abs(_mixing(rng, m, len(answer)))
    return lambda z: np.where(np.arange(m) % 2, A @ z / (1 + z.sum()), 1 / (A @ z))


def _two_basins(rng: np.random.Generator, answer: Array, m: int) -> Moments:
    """The last parameter has a second, worse minimum, at a fifth to five times its value."""
    A, decoy = _mixing(rng, m, len(answer)), answer[-1] * rng.choice([0.2, 0.5, 2, 5])
    gap = abs(decoy - answer[-1])
    return lambda z: np.append(A[1:] @ z, 1 + 10 * (z[-1] - answer[-1]) * (z[-1] - decoy) / gap**2)


def _counts(rng: np.random.Generator, answer: Array, m: int) -> Moments:
    """Shares of simulated people, which move in steps."""
    A, draws = _mixing(rng, m, len(answer)), np.sort(rng.logistic(size=PEOPLE))
    centre = A @ answer + rng.uniform(-1, 1, m)
    return lambda z: np.searchsorted(draws, A @ z - centre) / PEOPLE


FAMILIES = {
    "linear": _transforms([lambda z: z]),
    "positive": _transforms(OF_POSITIVES),
    "signed": _transforms(OF_ANY_SIGN),
    "products": _products,
    "ratios": _ratios,
    "two basins": _two_basins,
    "counts": _counts,
}
SIGNED = ("linear", "signed", "counts")


def draw(seed: int) -> Drawn:
    rng = np.random.default_rng([seed, 1])
    family = list(FAMILIES)[seed % len(FAMILIES)]
    n = int(21 ** rng.random())
    m = n + (family == "two basins") + int(rng.integers(1, n + 2)) * (rng.random() < 0.5)
    answer, rule = rng.uniform(0.2, 2, n), rng.choice(["none", "ordered", "sum"], p=[0.6, 0.2, 0.2])
    tied = int(rng.integers(2, n + 1)) if n > 1 and rule != "none" else 0
    if family in SIGNED and rule != "sum":
        answer *= rng.choice([-1, 1], n)
    answer[:tied].sort()
    natural = FAMILIES[family](rng, answer, m)

    scale = 10 ** rng.uniform(-5, 4, n) if rng.random() < 0.5 else np.ones(n)
    scale[:tied] = scale[0]
    width = 10 ** (rng.uniform(0, 6) * (rng.random(n) if rng.random() < 0.5 else np.ones(n)))
    upper = rng.uniform(2.2, 4, n) * width * (5 if family == "two basins" else 1)
    lower = np.where((answer < 0) | ((family in SIGNED) & (rule != "sum")), -upper * rng.uniform(0.95, 2, n), 0.0)
    # A parameter may be written as one less a small amount, as a discount factor is.
    flipped = (np.arange(n) >= tied) & (lower == 0) & (rng.random(n) < 0.1)
    scale = np.where(flipped, -1 / upper, scale)
    origin, names = flipped.astype(float), [f"p{i}" for i in range(n)]
    bounds = np.sort(origin + scale * np.array([lower, upper]), axis=0).T.tolist()
    spec: dict[str, Any] = {"parameters": dict(zip(names, bounds, strict=True)), "seed": seed}
    if tied and rule == "ordered":
        spec["constraints"] = [" <= ".join(names[:tied])]
    elif tied:
        room = float(answer[:tied].sum() * rng.uniform(1.05, 2) * scale[0])
        spec["constraints"] = [f"{' + '.join(names[:tied])} <= {room!r}"]

    fails = _failing_region(rng, answer)
    ripple = 1e-9 * (rng.random() < 0.2) * rng.normal(size=(m, n))

    def moments(z: Array) -> Array:
        with np.errstate(all="ignore"):
            return natural(z) * (1 + ripple @ np.sin(1e9 * z))

    def model(params: dict[str, float]) -> dict[str, Array]:
        z = (np.array([params[name] for name in names]) - origin) / scale
        if fails(z):
            raise estimation.Infeasible("no solution")
        return {"m": moments(z)}

    targets, loss, margin = _targets(rng, moments, answer, family == "counts")
    spec["targets"] = {f"m[{j}]": target for j, target in enumerate(targets)}
    return Drawn(family, model, spec, origin + scale * answer, np.abs(scale * answer), loss, margin)


def _failing_region(rng: np.random.Generator, answer: Array) -> Callable[[Array], bool]:
    """None; a half-space that clears the answer by one to ten units; or all that is far from it."""
    kind, normal, gap = rng.random(), rng.normal(size=len(answer)), 10 ** rng.random()
    if kind < 0.2:
        return lambda z: bool(normal @ (z - answer) > gap * np.linalg.norm(normal))
    return lambda z: bool(kind < 0.25 and np.abs(z).max() > 100 * gap)


def _targets(
    rng: np.random.Generator, moments: Moments, answer: Array, is_rough: bool
) -> tuple[list[Any], float, float]:
    """The targets, the answer's loss and its margin. Any misfit is at right angles to the slopes, so moves nothing."""
    values, n = moments(answer), len(answer)
    if is_rough:
        errors = np.sqrt(values * (1 - values) / PEOPLE)
        return [{"value": v, "se": e} for v, e in zip(values.tolist(), errors.tolist(), strict=True)], 0.0, 1.0
    if rng.random() < 0.4 and np.abs(values).min() > 0.02:
        return values.tolist(), 0.0, 1e-4 * PRECISION**2
    errors = PRECISION * (np.abs(values) + 0.2)
    slopes = np.array([moments(answer + step) - moments(answer - step) for step in 1e-4 * np.eye(n)]).T
    across = np.linalg.svd(slopes / errors[:, None])[0][:, n:]
    misfit = across @ rng.normal(size=across.shape[1])
    pairs = zip((values + errors * misfit).tolist(), errors.tolist(), strict=True)
    return [{"value": value, "se": error} for value, error in pairs], float(misfit @ misfit), 1e-4
