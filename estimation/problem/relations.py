"""Linear relations from text, such as `0 < alpha + beta < 1` or `a + b == 1`.

The text is parsed and never run. Arithmetic is in exact fractions of the decimals written, so that `a + b <= 0.3`
holds for a fixed at 0.1 and b at 0.2.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from estimation.errors import suggestion
from estimation.limits import MAX_CONSTRAINT_DEPTH, MAX_CONSTRAINT_LENGTH

_SPELLINGS = {"≤": "<=", "⩽": "<=", "≦": "<=", "≥": ">=", "⩾": ">=", "≧": ">=", "−": "-", "–": "-"}
_SPELLINGS |= {"×": "*", "·": "*", "⋅": "*", "÷": "/", "**": "^", "==": "=", "≠": "!="}
_COMPARISONS = ("<", "<=", ">", ">=", "=")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_MAX_BITS = 20_000  # of a numerator or denominator; beyond any product of a few floats


class Refusal(Exception):
    """Why one constraint cannot be used. The caller adds its place and text."""


@dataclass(frozen=True)
class Linear:
    """constant + sum of slope * parameter.

    `size` bounds the terms met in computing it anywhere in the box, and so the rounding error of doing that in floats.
    """

    slopes: dict[str, Fraction]
    constant: Fraction
    size: float

    def plus(self, other: "Linear", sign: int = 1) -> "Linear":
        slopes = dict(self.slopes)
        for name, slope in other.slopes.items():
            slopes[name] = slopes.get(name, 0) + sign * slope
            if not slopes[name]:
                del slopes[name]
        return Linear(slopes, self.constant + sign * other.constant, self.size + other.size)

    def substituting(self, name: str, other: "Linear") -> "Linear":
        if name not in self.slopes:
            return self
        slope = self.slopes[name]
        return self.plus(other.plus(variable(name, 0.0), -1).times(slope, abs(float(slope))))

    def times(self, factor: Fraction, size: float) -> "Linear":
        slopes = {name: slope * factor for name, slope in self.slopes.items() if factor}
        product = Linear(slopes, self.constant * factor, self.size * size)
        if any(
            max(abs(x.numerator), x.denominator).bit_length() > _MAX_BITS for x in (product.constant, *slopes.values())
        ):
            raise OverflowError
        return product


def constant(value: float) -> Linear:
    if not np.isfinite(value):
        raise OverflowError
    return Linear({}, Fraction(repr(float(value))), abs(float(value)))


def variable(name: str, size: float = 1.0) -> Linear:
    return Linear({name: Fraction(1)}, Fraction(0), size)


class Relation(NamedTuple):
    """`excess` < 0, <= 0 or = 0."""

    excess: Linear
    sign: Literal["<", "<=", "="]
    operations: int  # about how many it takes to compute


class Parser:
    """Recursive descent: a chain compares sums, of products, of factors, which are numbers, names or (sums)."""

    def __init__(self, text: str, terms: Mapping[str, Linear], takes_any_name: bool = False) -> None:
        """With `takes_any_name`, one that is not among the `terms` is a variable too."""
        self._takes_any_name = takes_any_name
        if not isinstance(text, str):
            raise Refusal('is not text. Write an inequality such as "a + b < 1".')
        if len(text) > MAX_CONSTRAINT_LENGTH:
            raise Refusal(f"is longer than the limit of {MAX_CONSTRAINT_LENGTH:,} characters.")
        self.terms = {unicodedata.normalize("NFC", name): term for name, term in terms.items()}
        # Names like beta[1] or r-star are matched whole, the longest first.
        odd = [name for name in self.terms if name and not re.fullmatch(rf"[^\W\d]\w*|{_NUMBER}", name)]
        whole = "".join(rf"{re.escape(name)}(?!\w)|" for name in sorted(odd, key=len, reverse=True))
        pattern = rf"{whole}{_NUMBER}|\w+(?:\[[\w, ]*\])?|[<>=!]=|=[<>]|\*\*|\S"
        self.tokens = [
            _SPELLINGS.get(token, token) for token in re.findall(pattern, unicodedata.normalize("NFC", text))
        ]
        self.position = 0

    def relations(self) -> Iterator[Relation]:
        """One for each link of the chain."""
        if "!=" in self.tokens:
            raise Refusal("rules out single points only. Use <, <=, >, >= or ==.")
        sides, signs = [self._sum(0)], []
        while self._peek() in _COMPARISONS:
            signs.append(self._take())
            sides.append(self._sum(0))
        if self._peek():
            raise self._unexpected()
        if not signs:
            raise Refusal("compares nothing. Use <, <=, >, >= or ==.")
        if {"<", ">"} <= {sign[0] for sign in signs}:
            raise Refusal("points both ways. Write it as separate constraints.")
        for left, sign, right in zip(sides, signs, sides[1:], strict=False):
            excess = right.plus(left, -1) if sign[0] == ">" else left.plus(right, -1)
            yield Relation(excess, "=" if sign == "=" else "<" if len(sign) == 1 else "<=", len(self.tokens))

    def _peek(self) -> str:
        return self.tokens[self.position] if self.position < len(self.tokens) else ""

    def _take(self) -> str:
        token = self._peek()
        self.position += 1
        return token

    def _sum(self, depth: int) -> Linear:
        total = self._product(depth)
        while self._peek() in ("+", "-"):
            sign = 1 if self._take() == "+" else -1
            total = total.plus(self._product(depth), sign)
        return total

    def _product(self, depth: int) -> Linear:
        left = self._factor(depth)
        while self._peek() in ("*", "/"):
            left = self.combined(left, self._take(), self._factor(depth))
        return left

    def combined(self, left: Linear, operator: str, right: Linear) -> Linear:
        """A product or a quotient."""
        if right.slopes and (left.slopes or operator == "/"):
            verb = "multiplies" if operator == "*" else "divides"
            raise _not_linear(f"it {verb} by '{next(iter(right.slopes))}', which is not fixed")
        if operator == "*":
            left, right = (right, left) if right.slopes else (left, right)
            return left.times(right.constant, right.size)
        if right.constant == 0:
            raise Refusal("divides by zero.")
        inverse = float(1 / right.constant)
        return left.times(1 / right.constant, right.size * inverse * inverse)

    def _factor(self, depth: int) -> Linear:
        if depth > MAX_CONSTRAINT_DEPTH:
            raise Refusal(f"has parentheses more than {MAX_CONSTRAINT_DEPTH} deep.")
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
            value = constant(float(token))
        elif token in self.terms:
            value = self.terms[token]
        elif self._peek() == "(":
            raise _not_linear(f"it calls '{token}'")
        elif self._takes_any_name:
            value = variable(re.sub(r"(?<=[\[,]) +| +(?=[,\]])", "", token))
        else:
            raise Refusal(f"names '{token}', which is not a parameter. {suggestion(token, self.terms)}")
        return value if sign > 0 else value.times(Fraction(-1), 1.0)

    def _unexpected(self) -> Refusal:
        token = self._peek()
        if token == "^":
            return _not_linear("it has a power")
        if not token:
            return Refusal("ends too soon: a number, a name or a ')' is missing.")
        if token in ("and", "or", ",", ";", "&"):
            return Refusal(f"has '{token}'. Give each constraint as an item of its own, and use decimal points.")
        if token == "(" or re.match(r"\w", token):
            return Refusal(f"lacks an operator before '{token}'. Write a product with *, as in 2*a.")
        return Refusal(f"has an unexpected {token!r}. Use numbers, names, + - * / ( ) and <, <=, >, >=, ==.")


def _not_linear(why: str) -> Refusal:
    return Refusal(
        f"is not linear: {why}. Have the model return that expression as a moment, and put the constraint on the "
        "moment."
    )
