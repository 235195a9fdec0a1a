"""Linear inequalities between parameters, from text such as `0 < alpha + beta < 1` to A x <= b.

The text is parsed and never run. Arithmetic is in exact fractions of the decimals written, so that `a + b <= 0.3`
holds for a fixed at 0.1 and b at 0.2.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.limits import MAX_CONSTRAINT_DEPTH, MAX_CONSTRAINT_LENGTH

_SPELLINGS = {"≤": "<=", "⩽": "<=", "≦": "<=", "≥": ">=", "⩾": ">=", "≧": ">=", "−": "-", "–": "-"}
_SPELLINGS |= {"×": "*", "·": "*", "⋅": "*", "÷": "/", "**": "^", "==": "=", "≠": "!="}
_COMPARISONS = ("<", "<=", ">", ">=")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_EPSILON = float(np.finfo(float).eps)
_MAX_BITS = 20_000  # of a numerator or denominator; beyond any product of a few floats


class _Refusal(Exception):
    """Why one constraint cannot be used. The caller adds its place and text."""


@dataclass(frozen=True)
class _Linear:
    """constant + sum of slope * parameter.

    `size` bounds the terms met in computing it anywhere in the box, and so the rounding error of doing that in floats.
    """

    slopes: dict[str, Fraction]
    constant: Fraction
    size: float

    def plus(self, other: "_Linear", sign: int = 1) -> "_Linear":
        slopes = dict(self.slopes)
        for name, slope in other.slopes.items():
            slopes[name] = slopes.get(name, 0) + sign * slope
            if not slopes[name]:
                del slopes[name]
        return _Linear(slopes, self.constant + sign * other.constant, self.size + other.size)

    def times(self, factor: Fraction, size: float) -> "_Linear":
        slopes = {name: slope * factor for name, slope in self.slopes.items() if factor}
        product = _Linear(slopes, self.constant * factor, self.size * size)
        if any(
            max(abs(x.numerator), x.denominator).bit_length() > _MAX_BITS for x in (product.constant, *slopes.values())
        ):
            raise OverflowError
        return product


def linear_constraints(
    texts: Sequence[str],
    free: Sequence[str],
    fixed: Mapping[str, float],
    lower: Array,
    upper: Array,
    place: Callable[[int], str] = lambda i: f"constraints[{i}]",
) -> tuple[Array, Array]:
    """A, shape (inequalities, free), and b, such that A x <= b. `place(i)` says where `texts[i]` was written.

    A chain gives a row for each link, and an inequality among fixed parameters gives none.
    """
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    sizes = np.maximum(abs(lower), abs(upper)).tolist()
    terms = {name: _Linear({name: Fraction(1)}, Fraction(0), size) for name, size in zip(free, sizes, strict=True)}
    terms |= {name: _constant(value) for name, value in fixed.items() if np.isfinite(value)}
    rows: list[tuple[Array, float, int]] = []
    for i, text in enumerate(texts):
        try:
            parser = _Parser(text, terms)
            for excess, strict in parser.inequalities():
                if excess.slopes:
                    rows.append((*_row(excess, strict, len(parser.tokens), free, lower, upper), i))
                elif excess.constant > 0 or (strict and excess.constant == 0):
                    raise _Refusal("is never true")
        except OverflowError:
            raise InputError(f"{place(i)}: the numbers in constraint {text!r:.80} are too large or small.") from None
        except _Refusal as refusal:
            reason = str(refusal)
            if reason.startswith(("is never", "leaves no")):
                held = [f"{name} is fixed at {fixed[name]:g}" for name in fixed if name in parser.tokens]
                reason += (
                    f"{' when ' if held else ''}{' and '.join(held)}. Change it, or its parameters' values or bounds."
                )
            raise InputError(f"{place(i)}: constraint {text!r:.200} {reason}") from None
    A = np.array([row for row, _, _ in rows]).reshape(len(rows), len(free))
    b = np.array([bound for _, bound, _ in rows], float)
    if len(rows) > 1 and (conflict := _conflict(A, b, lower, upper)):
        guilty = sorted({rows[k][2] for k in conflict})
        listed = " and ".join(repr(texts[i]) for i in guilty)
        raise InputError(
            f"{place(guilty[-1])}: {listed} cannot hold together in any region within the bounds. "
            "Loosen a constraint or a bound."
        )
    return A, b


def _constant(value: float) -> _Linear:
    if not np.isfinite(value):
        raise OverflowError
    return _Linear({}, Fraction(repr(float(value))), abs(float(value)))


def _row(
    excess: _Linear, strict: bool, operations: int, free: Sequence[str], lower: Array, upper: Array
) -> tuple[Array, float]:
    """One row of A and its b, for `excess` <= 0 or < 0."""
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
    if least.sum() >= bound:
        raise _Refusal("leaves no room within the bounds")
    return row, bound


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


class _Parser:
    """Recursive descent: a chain compares sums, of products, of factors, which are numbers, names or (sums)."""

    def __init__(self, text: str, terms: Mapping[str, _Linear]) -> None:
        if not isinstance(text, str):
            raise _Refusal('is not text. Write an inequality such as "a + b < 1".')
        if len(text) > MAX_CONSTRAINT_LENGTH:
            raise _Refusal(f"is longer than the limit of {MAX_CONSTRAINT_LENGTH:,} characters.")
        self.terms = {unicodedata.normalize("NFC", name): term for name, term in terms.items()}
        # Names like beta[1] or r-star are matched whole, the longest first.
        odd = [name for name in self.terms if name and not re.fullmatch(rf"[^\W\d]\w*|{_NUMBER}", name)]
        whole = "".join(rf"{re.escape(name)}(?!\w)|" for name in sorted(odd, key=len, reverse=True))
        pattern = rf"{whole}{_NUMBER}|\w+(?:\[[\w, ]*\])?|[<>=!]=|=[<>]|\*\*|\S"
        self.tokens = [
            _SPELLINGS.get(token, token) for token in re.findall(pattern, unicodedata.normalize("NFC", text))
        ]
        self.position = 0

    def inequalities(self) -> Iterator[tuple[_Linear, bool]]:
        """For each link of the chain, what must be at most 0, and whether it must be below 0."""
        if "=" in self.tokens or "!=" in self.tokens:
            raise _Refusal(
                "is not an inequality. Use <, <=, > or >=; for an equality, "
                "drop one parameter and compute it from the others in the model."
            )
        sides, signs = [self._sum(0)], []
        while self._peek() in _COMPARISONS:
            signs.append(self._take())
            sides.append(self._sum(0))
        if self._peek():
            raise self._unexpected()
        if not signs:
            raise _Refusal("compares nothing. Use <, <=, > or >=.")
        if len({sign[0] for sign in signs}) > 1:
            raise _Refusal("points both ways. Write it as separate constraints.")
        for left, sign, right in zip(sides, signs, sides[1:], strict=False):
            yield (left.plus(right, -1) if sign[0] == "<" else right.plus(left, -1)), len(sign) == 1

    def _peek(self) -> str:
        return self.tokens[self.position] if self.position < len(self.tokens) else ""

    def _take(self) -> str:
        token = self._peek()
        self.position += 1
        return token

    def _sum(self, depth: int) -> _Linear:
        total = self._product(depth)
        while self._peek() in ("+", "-"):
            sign = 1 if self._take() == "+" else -1
            total = total.plus(self._product(depth), sign)
        return total

    def _product(self, depth: int) -> _Linear:
        left = self._factor(depth)
        while self._peek() in ("*", "/"):
            operator, right = self._take(), self._factor(depth)
            if right.slopes and (left.slopes or operator == "/"):
                verb = "multiplies" if operator == "*" else "divides"
                raise _not_linear(f"it {verb} by the free parameter '{next(iter(right.slopes))}'")
            if operator == "*":
                left, right = (right, left) if right.slopes else (left, right)
                left = left.times(right.constant, right.size)
            elif right.constant == 0:
                raise _Refusal("divides by zero.")
            else:
                inverse = float(1 / right.constant)
                left = left.times(1 / right.constant, right.size * inverse * inverse)
        return left

    def _factor(self, depth: int) -> _Linear:
        if depth > MAX_CONSTRAINT_DEPTH:
            raise _Refusal(f"has parentheses more than {MAX_CONSTRAINT_DEPTH} deep.")
        sign = 1
        while self._peek() in ("+", "-"):
            sign *= 1 if self._take() == "+" else -1
        token = self._peek()
        if not (token == "(" or token in self.terms or re.match(r"\w|\.[0-9]", token)):
            raise self._unexpected()
        self._take()
        if token == "(":
            value = self._sum(depth + 1)
            if self._peek() != ")":
                raise self._unexpected()
            self._take()
        elif re.fullmatch(_NUMBER, token):
            value = _constant(float(token))
        elif token in self.terms:
            value = self.terms[token]
        elif self._peek() == "(":
            raise _not_linear(f"it calls '{token}'")
        else:
            raise _Refusal(f"names '{token}', which is not a parameter. {suggestion(token, self.terms)}")
        return value if sign > 0 else value.times(Fraction(-1), 1.0)

    def _unexpected(self) -> _Refusal:
        token = self._peek()
        if token == "^":
            return _not_linear("it has a power")
        if not token:
            return _Refusal("ends too soon: a number, a name or a ')' is missing.")
        if token in ("and", "or", ",", ";", "&"):
            return _Refusal(f"has '{token}'. Give each inequality as an item of its own, and use decimal points.")
        if token == "(" or re.match(r"\w", token):
            return _Refusal(f"lacks an operator before '{token}'. Write a product with *, as in 2*a.")
        return _Refusal(f"has an unexpected {token!r}. Use numbers, names, + - * / ( ) and <, <=, >, >=.")


def _not_linear(why: str) -> _Refusal:
    return _Refusal(f"is not linear: {why}. For such a condition, raise estimation.Infeasible in the model.")
