"""Constraints, sorted by how they are kept.

An equality among parameters makes one of them follow from the others. Inequalities among parameters become A x <= b.
The model is never called outside either. What also involves a moment is a condition, which only the estimate meets.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.model.blocks import Block
from estimation.problem.relations import Linear, Parser, Refusal, Relation, constant, variable

_EPSILON = float(np.finfo(float).eps)
ROUNDING = 1e-9  # of its terms: an equality among fixed values, such as an earlier stage's estimates, holds to this


class _Impossible(Refusal):
    """It is well written, and no point meets it."""


class Written(NamedTuple):
    """A constraint, or a block's rule, as a message names it."""

    text: str
    place: str
    held: str = ""  # what it says of fixed parameters


class Condition(NamedTuple):
    written: Written
    relation: Relation


class Bound(NamedTuple):
    name: str
    side: Literal["lower", "upper"]


@dataclass(frozen=True, eq=False)
class Constraints:
    dependents: dict[str, Linear]  # the parameters that follow from the others
    A: Array  # over the remaining free parameters
    b: Array
    bounds: list[Bound | None]  # for each row: the bound of a dependent parameter that it stands for
    conditions: list[Condition]
    named: list[set[str]]  # for each text: the free parameters and the moments in it


@dataclass(frozen=True)
class Variables:
    """What constraints may name."""

    free: Mapping[str, tuple[float, float]]  # with finite bounds
    fixed: Mapping[str, float]  # NaN for an earlier stage's estimate that is not known yet
    opaque: Collection[str] = ()  # free parameters that are not linear in the search's coordinates
    moments: Collection[str] | None = None  # those that are known; any other name is taken for one. None for no moments
    anchored: Collection[str] = ()  # free parameters that had better not be made to follow from others

    @property
    def terms(self) -> dict[str, Linear]:
        terms = {name: variable(name) for name in self.moments or ()}
        terms |= {name: variable(name, max(map(abs, bounds))) for name, bounds in self.free.items()}
        return terms | {
            name: constant(value) if np.isfinite(value) else variable(name) for name, value in self.fixed.items()
        }


def read_constraints(
    texts: Sequence[str],
    variables: Variables,
    place: Callable[[int], str] = lambda i: f"constraints[{i}]",
    rules: Sequence[tuple[Block, str]] = (),
    like: Constraints | None = None,
) -> Constraints:
    """`place(i)` says where `texts[i]` was written, and `rules` are blocks with their places.

    A chain gives a row for each link, and a relation among fixed parameters gives none. With `like`, the same
    constraints under slightly other fixed values, the same parameters are dependent and nothing is refused.
    """
    chains = list(_of_texts(texts, variables, place))
    found = [*_of_blocks(rules, variables), *(link for chain in chains for link in chain)]
    named = [{name for link in chain for name in link.relation.excess.slopes} for chain in chains]
    plain = variables.free.keys() - set(variables.opaque)
    conditions = [each for each in found if not each.relation.excess.slopes.keys() <= plain]
    linear = [each for each in found if each.relation.excess.slopes.keys() <= plain]
    dependents, reasons = _eliminated([each for each in linear if each.relation.sign == "="], variables, like)
    free = [name for name in variables.free if name not in dependents]
    lower, upper = np.reshape([variables.free[name] for name in free], (-1, 2)).T

    limits: list[tuple[Condition, Bound | None]] = [(each, None) for each in linear if each.relation.sign != "="]
    for name, written in reasons.items():
        own, (low, high) = variable(name, 0.0), map(constant, variables.free[name])
        limits.append((Condition(written, Relation(low.plus(own, -1), "<=", 1)), Bound(name, "lower")))
        limits.append((Condition(written, Relation(own.plus(high, -1), "<=", 1)), Bound(name, "upper")))
    rows: list[tuple[Array, float, Written, Bound | None]] = []
    for (written, (excess, sign, operations)), bound in limits:
        with _refusing(written):
            if (excess := _without(dependents, excess)).slopes:
                row, limit, has_room = _row(excess, sign == "<", operations, free, lower, upper)
                if not has_room and like is None:
                    raise _Impossible("leaves no room within the bounds")
                rows.append((row, limit, written, bound))
            elif (excess.constant > 0 or (sign == "<" and excess.constant == 0)) and like is None:
                raise _Impossible("leaves no room within the bounds" if bound else "is never true")
    A, b = np.reshape([row[0] for row in rows], (len(rows), len(free))), np.array([row[1] for row in rows], float)
    if len(rows) > 1 and like is None and (conflict := _conflict(A, b, lower, upper)):
        raise _clash([rows[k][2] for k in conflict])
    return Constraints(dependents, A, b, [row[3] for row in rows], conditions, named)


def _of_texts(texts: Sequence[str], variables: Variables, place: Callable[[int], str]) -> Iterator[list[Condition]]:
    terms = variables.terms
    for i, text in enumerate(texts):
        with _refusing(Written(f"constraint {text!r:.200}", place(i))):
            parser = Parser(text, terms, variables.moments is not None)
            relations = list(parser.relations())
            if not all(relation.excess.size < 1e300 for relation in relations):
                raise OverflowError
        held = (f"{name} is fixed at {value:g}" for name, value in variables.fixed.items() if name in parser.tokens)
        written = Written(f"constraint {text!r:.200}", place(i), " and ".join(held))
        yield [Condition(written, relation) for relation in relations]


def _of_blocks(rules: Sequence[tuple[Block, str]], variables: Variables) -> Iterator[Condition]:
    terms = variables.terms
    for block, place in rules:
        if not variables.free.keys() & set(block.entries):
            continue
        own = [terms[name] for name in block.entries]
        held = " and ".join(f"{n} is fixed at {variables.fixed[n]:g}" for n in block.entries if n in variables.fixed)
        if block.rule == "simplex":
            total = constant(-1.0)
            for term in own:
                total = total.plus(term)
            yield Condition(Written(f"the simplex '{block.name}'", place, held), Relation(total, "=", len(own)))
        elif block.rule in ("increasing", "decreasing"):
            for low, high in pairwise(own if block.rule == "increasing" else own[::-1]):
                yield Condition(
                    Written(f"the order of '{block.name}'", place, held), Relation(low.plus(high, -1), "<", 1)
                )


def _eliminated(
    equalities: Sequence[Condition], variables: Variables, like: Constraints | None
) -> tuple[dict[str, Linear], dict[str, Written]]:
    """By Gaussian elimination: each dependent parameter in terms of the others, and the equality it is due to."""
    dependents: dict[str, Linear] = {}
    reasons: dict[str, Written] = {}
    order, before = list(variables.free), list(like.dependents if like else ())

    def fitness(excess: Linear, name: str) -> tuple[float, ...]:
        """The one with most room follows, as the others then keep most of their box."""
        lower, upper = variables.free[name]
        room = math.fabs(excess.slopes[name]) * (upper - lower)
        first = -before.index(name) if name in before else -np.inf
        return first, name not in variables.anchored, round(math.log10(room + 1e-300)), order.index(name)

    for written, relation in equalities:
        with _refusing(written):
            excess = _without(dependents, relation.excess)
            if not excess.slopes:
                if abs(excess.constant) <= ROUNDING * min(excess.size, 1 + math.fabs(relation.excess.constant)) or like:
                    continue
                if relation.excess.slopes:
                    raise _clash([*(reasons[name] for name in reasons if name in relation.excess.slopes), written])
                raise _Impossible("is never true")
            name = max(excess.slopes, key=lambda name: fitness(excess, name))
            factor = -1 / excess.slopes[name]
            follows = excess.times(factor, abs(float(factor))).plus(variable(name, 0.0))
            dependents = {other: term.substituting(name, follows) for other, term in dependents.items()}
            dependents[name], reasons[name] = follows, written
    return dependents, reasons


def _without(dependents: Mapping[str, Linear], excess: Linear) -> Linear:
    for name, follows in dependents.items():
        excess = excess.substituting(name, follows)
    return excess


@contextmanager
def _refusing(written: Written) -> Iterator[None]:
    try:
        yield
    except OverflowError:
        raise InputError(f"{written.place}: the numbers in {written.text:.100} are too large or small.") from None
    except Refusal as refusal:
        reason = str(refusal)
        if isinstance(refusal, _Impossible):
            reason += f"{' when ' * bool(written.held)}{written.held}. Change it, or its parameters' values or bounds."
        raise InputError(f"{written.place}: {written.text} {reason}") from None


def _clash(guilty: Sequence[Written]) -> InputError:
    texts = dict.fromkeys(each.text.removeprefix("constraint ") for each in guilty)
    return InputError(
        f"{guilty[-1].place}: {' and '.join(texts)} cannot hold together in any region within the bounds. "
        "Loosen a constraint or a bound."
    )


def _row(
    excess: Linear, strict: bool, operations: int, free: Sequence[str], lower: Array, upper: Array
) -> tuple[Array, float, bool]:
    """One row of A and its b, for `excess` <= 0 or < 0; and whether it leaves any of the box."""
    if not excess.size < 1e300:
        raise OverflowError
    row, bound = np.array([float(excess.slopes.get(name, 0)) for name in free]), float(-excess.constant)
    if not row.any():
        raise OverflowError
    least, most = np.minimum(row * lower, row * upper), np.maximum(row * lower, row * upper)
    # A strict inequality gives up more than rounding can take, in A x or in the user's own arithmetic. One that the
    # bounds already ensure, like `a > 0` on [1e-12, 1e6], is left alone so as not to cut into them.
    if strict and bound - most.sum() <= 1e-9 * (abs(bound) + abs(most).sum()):
        bound = float(np.nextafter(bound - 2 * operations * _EPSILON * excess.size, -np.inf))
    return row, bound, bool(least.sum() < bound)


def _conflict(A: Array, b: Array, lower: Array, upper: Array) -> list[int]:
    """The rows that together leave the box no interior point; none if it has one."""
    # Shrink the box to what each row allows, so that a small region of a huge box is not taken for none.
    for _ in range(3):
        room = b - np.minimum(A * lower, A * upper).sum(axis=1)
        with np.errstate(all="ignore"):
            reach = np.maximum(room, 0)[:, None] / abs(A)
            low = np.maximum(lower, np.where(A < 0, upper - reach, -np.inf).max(axis=0))
            high = np.minimum(upper, np.where(A > 0, lower + reach, np.inf).min(axis=0))
        if (low >= high).any():
            break
        lower, upper = low, high
    slopes, slack = A * (upper - lower), b - A @ lower
    scale = np.maximum(abs(slopes).sum(axis=1), np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        slopes, slack = slopes / scale[:, None], np.clip(slack / scale, -2, 2)
    if (slack - slopes.sum(axis=1) / 2).min() > 1e-9:
        return []
    from scipy.optimize import linprog

    # The largest margin t by which a point u of the unit cube meets every row. Its dual names the rows that bind.
    n = len(lower)
    best = linprog(
        c=[0.0] * n + [-1.0], A_ub=np.c_[slopes, np.ones(len(b))], b_ub=slack, bounds=[(0, 1)] * n + [(None, 1)]
    )
    if not best.success or best.x[-1] > 1e-12:
        return []
    return np.flatnonzero(abs(best.ineqlin.marginals) > 1e-9).tolist()
