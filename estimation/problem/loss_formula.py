"""What a `weight` column does to the loss, in words, and the signs that its author meant something else."""

import numpy as np

from estimation.arrays import Array
from estimation.problem.targets import Targets
from estimation.problem.weighting import KINDS, standard_errors

_CLOSE = 1.25  # weights are like a power of the errors if each is within this factor of it
_FEWEST_FOR_A_PATTERN = 3


def loss_formula(targets: Targets, kind: str, has_covariance: bool) -> str:
    """The loss under this kind of weighting, as a sentence. Empty unless weights other than 0 and 1 enter it."""
    if targets.weights is None or np.isin(targets.weights, (0, 1)).all():
        return ""
    if terms := KINDS["diagonal" if kind == "optimal" and not has_covariance else kind].term:
        return f"The loss is the sum over the targets of {terms}."
    matrix = "the inverse of the targets' covariance" if KINDS[kind].is_efficient else "the weighting matrix"
    return f"The loss is g'Wg, where g is sqrt(weight) * (model - target) and W is {matrix}."


def doubts_about_weights(targets: Targets, covariance: Array | None, choice: str | Array | None) -> list[str]:
    """Other programs take a weight for the whole of W's diagonal, or divide by it. Ours multiplies the scheme's."""
    if targets.weights is None or isinstance(choice, np.ndarray):
        return []
    used = targets.weights > 0
    weights, sizes, se = targets.weights[used], np.abs(targets.values[used]), standard_errors(targets, covariance)[used]
    has_errors = bool((se > 0).all())
    kind = choice or ("relative" if np.isnan(se).any() else "diagonal")
    formula = loss_formula(targets, kind, covariance is not None)
    if not formula:
        return []
    if has_errors and kind != "identity":
        for power, name in ((2, "1/se^2"), (1, "1/se")):
            if _follows(weights, se**-power):
                also = "so the precision counts twice" if kind != "relative" else "and are divided by target^2 too"
                return [f"The weights look like {name}, {also}. {formula} Delete them, and weight by the errors alone."]
    are_errors = (_follows(weights, se) or _follows(weights, se**2)) if has_errors else _grow_with(weights, sizes)
    if are_errors:
        return [
            f"The weights look like standard errors, but a larger weight makes a target count for more. {formula} To "
            f"divide each gap by them, {'delete them' if has_errors else 'call that column se'}."
        ]
    if not has_errors and kind == "relative" and sizes.all() and _follows(weights, sizes**-2.0):
        return [f"The weights look like 1/target^2, which relative weighting applies already. {formula} Delete them."]
    return []


def _follows(weights: Array, pattern: Array) -> bool:
    """Whether the weights are the pattern, or a multiple of one that varies too much for that to be chance."""
    gaps, spread = np.log(weights) - np.log(pattern), np.ptp(np.log(pattern))
    is_same = np.abs(gaps).max() < 0.05 and np.abs(np.log(pattern)).max() > np.log(_CLOSE)
    is_multiple = len(gaps) >= _FEWEST_FOR_A_PATTERN and spread > np.log(3) and np.ptp(gaps) < np.log(_CLOSE)
    return bool(is_same or is_multiple)


def _grow_with(weights: Array, sizes: Array) -> bool:
    """Errors are mostly smaller than their targets, and larger for the larger ones. Weights seldom are both."""
    weights, sizes = weights[sizes > 0], sizes[sizes > 0]
    if len(weights) < 2 or np.mean(weights < sizes) < 0.75 or (weights == np.round(weights)).all():
        return False
    if min(np.ptp(np.log(weights)), np.ptp(np.log(sizes))) < np.log(3):
        return bool(
            len(set(weights)) >= _FEWEST_FOR_A_PATTERN and (weights < 0.2 * sizes).all() and weights.sum() < 0.9
        )
    return bool(np.corrcoef(np.log(weights), np.log(sizes))[0, 1] > 0.7)
