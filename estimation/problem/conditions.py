"""The conditions that a spec gives, checked against each other before the model is run."""

from collections.abc import Mapping
from difflib import get_close_matches

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.problem.objective import Clearing, Objective
from estimation.problem.parameters import Parameters
from estimation.problem.problem import Problem
from estimation.spec.document import Document

WIDEST_RANGE = 1e7  # of the coefficients in one condition. Past it a linear program cannot be trusted to refuse


def spec_equilibrium(document: Document, given: Mapping[str, str], parameters: Parameters) -> dict[str, Clearing]:
    """A block of prices clears the family of moments with the same entries: `wage[low]` clears `excess[low]`."""
    blocks, found = {block.name: block for block in parameters.blocks}, dict[str, Clearing]()
    for name, moment in given.items():
        place = document.place("equilibrium", name)
        for price in blocks[name].entries if name in blocks else [name]:
            if price in parameters.fixed:
                raise InputError(f"{place}: '{price}' is fixed, so it cannot clear a market. Give it bounds.")
            if price not in parameters.free:
                turned = f"The parameter comes first, as in {{{moment}: {name}}}." * (moment in parameters.free)
                raise InputError(
                    f"{place}: there is no free parameter '{name}'. {turned or suggestion(name, parameters.free)}"
                )
            own = moment + price[len(name) :]
            if rival := next((other for other, each in found.items() if each.moment == own), None):
                raise InputError(f"{place}: '{rival}' makes '{own}' zero already. Give each price a moment of its own.")
            found[price] = Clearing(own, place)
    return found


def check_conditions(problem: Problem) -> None:
    objective, n = problem.objective, problem.space.n
    rows = np.flatnonzero(objective.conditions)
    if not (len(rows) and problem.parameters.free):
        return
    _check_names(problem)
    A, b, bounds = _system(objective, rows)
    is_equality = objective.equalities[rows]
    if len(guilty := _contradiction(A, b, is_equality, bounds)):
        written = [objective.written[i] for i in rows[guilty]]
        how = "cannot hold together, whatever the model returns" if len(guilty) > 1 else "cannot hold within the bounds"
        raise InputError(
            f"{written[-1].place}: {' and '.join(each.text for each in written)} {how}. Change or remove one."
        )
    if is_equality.sum() > n and np.linalg.matrix_rank(A[is_equality]) > n:
        written = [objective.written[i] for i in rows[is_equality]]
        left = " that the other constraints leave" * (n < len(problem.parameters.free))
        raise InputError(
            f"{written[-1].place}: {len(written)} conditions must hold exactly, and they outnumber the {n} free "
            f"parameter{'s' * (n != 1)}{left}: {', '.join(each.text for each in written[:8])}. Free more parameters, "
            "or make some of these ordinary targets."
        )
    tied = {name for each, follows in problem.parameters.kept.dependents.items() for name in (each, *follows.slopes)}
    tied |= {name for block in problem.parameters.blocks if block.rule == "covariance" for name in block.entries}
    if problem.counterfactuals and (prices := [price for price in problem.equilibrium if price in tied]):
        raise InputError(
            f"{problem.equilibrium[prices[0]].place}: an equality or a block's rule ties '{prices[0]}' to other "
            "parameters, so it cannot be solved for alone in a counterfactual. Make it a parameter of its own, and "
            "compute the rest in the model."
        )


def _check_names(problem: Problem) -> None:
    """Only the model can say what its moments are, but a slip in a parameter's name need not wait for it."""
    known = {*problem.targets.names, *(each.moment for each in problem.equilibrium.values())}
    for name, place in problem.objective.needed_names.items():
        is_like_a_parameter = name not in known and get_close_matches(name, problem.parameters.names)
        if is_like_a_parameter and not problem.model.model.may_mention(name.partition("[")[0]):
            raise InputError(
                f"{place}: a constraint names '{name}', which is not a parameter, and is nowhere in the model's code. "
                f"{suggestion(name, problem.parameters.names)} If it is a moment, list it as a target with weight 0."
            )


def _system(objective: Objective, rows: np.ndarray) -> tuple[Array, Array, list[tuple[float, float]]]:
    """The conditions as A z (= or <=) b in rows of unit length, over the parameters and moments that they name."""
    parameters, k = objective.parameters, len(objective.moments)
    p = len(parameters.names)
    wanted = np.flatnonzero(np.append(np.ones(p), objective.named_by_conditions))
    units = (wanted == np.arange(p + k)[:, None]).astype(float)
    A = objective.slopes(units[:p], units[p:])[rows]
    b = -objective.gaps(objective.origin)[rows]
    free = [parameters.free.get(name) for name in parameters.names]
    bounds = [(each.lower, each.upper) if each else (0.0, 0.0) for each in free] + [(-np.inf, np.inf)] * (
        len(wanted) - p
    )
    lengths = np.linalg.norm(A, axis=1)
    return A / lengths[:, None], b / lengths, bounds


def _contradiction(A: Array, b: Array, is_equality: np.ndarray, bounds: list[tuple[float, float]]) -> list[int]:
    """A smallest set of rows that cannot hold together; none if all can."""
    is_free = np.isinf(bounds).all(axis=1)
    has_own_moment = ((A != 0) & is_free & (np.count_nonzero(A, axis=0) == 1)).any(axis=1)
    sizes = np.abs(np.where(A != 0, A, np.nan))
    rows = np.flatnonzero(
        ~has_own_moment & (np.nanmax(sizes, axis=1) <= WIDEST_RANGE * np.nanmin(sizes, axis=1))
    ).tolist()

    def is_possible(rows: list[int]) -> bool:
        from scipy.optimize import linprog

        equal, less = [i for i in rows if is_equality[i]], [i for i in rows if not is_equality[i]]
        return bool(linprog(np.zeros(A.shape[1]), A[less], b[less], A[equal], b[equal], bounds).status != 2)

    if not rows or is_possible(rows):
        return []
    for row in rows.copy():
        if (others := [i for i in rows if i != row]) and not is_possible(others):
            rows = others
    return rows
