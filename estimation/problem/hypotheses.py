"""Equalities that are to be tested, from text. Unlike constraints, they may multiply and divide what they name."""

from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction

import numpy as np

from estimation.errors import InputError
from estimation.notices import listed
from estimation.problem.relations import Linear, Parser, Refusal, constant


class _Tangents(Parser):
    """A term is its value at the estimate plus its slopes times the errors there. So terms may be multiplied."""

    def combined(self, left: Linear, operator: str, right: Linear) -> Linear:
        if operator == "/":
            if not right.constant:
                raise Refusal("divides by zero at the estimate.")
            right = Linear(right.times(-1 / right.constant**2, 1.0).slopes, 1 / right.constant, 1.0)
        moves = Linear(right.slopes, Fraction(0), 1.0).times(left.constant, 1.0)
        return left.times(right.constant, 1.0).plus(moves)


def restrictions(texts: Sequence[str], values: Mapping[str, float]) -> list[Linear]:
    """Each equality's excess at these values, with its slopes."""
    terms = {name: Linear({name: Fraction(1)}, constant(value).constant, 1.0) for name, value in values.items()}
    found = []
    if not texts:
        raise InputError('A test needs at least one equality, such as "a == b".')
    for text in texts:
        try:
            relations = list(_Tangents(text, terms).relations())
        except (Refusal, OverflowError) as error:
            raise InputError(f"The hypothesis {text!r} {str(error) or 'has a number that is too large.'}") from None
        if any(relation.sign != "=" for relation in relations):
            raise InputError(f"The hypothesis {text!r} is no equality. Write it with ==, or read the interval.")
        found += [relation.excess for relation in relations]
    return found


def check_hypotheses(texts: Sequence[str], estimated: Collection[str], others: Collection[str]) -> None:
    """InputError unless these could be tested. The values are stand-ins, and unlike, so that nothing cancels."""
    values = {name: float(np.sqrt(i + 2.5)) for i, name in enumerate([*others, *estimated])}
    for excess in restrictions(texts, values):
        if not excess.slopes.keys() & set(estimated):
            raise InputError(f"{listed(texts)} has an equality that names nothing estimated. Test a free parameter.")
