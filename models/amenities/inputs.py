"""Checks on what a caller passes to either part of the model."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from math import isfinite
from numbers import Real

from estimation import InputError


def complete(params: Mapping[str, float], defaults: Mapping[str, float]) -> dict[str, float]:
    """The given parameters over the defaults."""
    for name, value in params.items():
        if name not in defaults:
            nearest = get_close_matches(name, defaults, n=1, cutoff=0)[0]
            raise InputError(f"This part of the amenities model has no parameter '{name}'. Did you mean '{nearest}'?")
        if not isfinite(value):
            raise InputError(f"Parameter '{name}' is {value}. Give it a finite value.")
    return {name: float(params.get(name, default)) for name, default in defaults.items()}


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"Option '{option}' is {value!r}. Choose from {', '.join(map(repr, choices))}.")


def count_households(households: object, multiple_of: int = 1) -> int:
    """A number of households, which may be written as 1e6."""
    if isinstance(households, bool) or not isinstance(households, Real) or households <= 0 or households % multiple_of:
        wanted = "whole number" if multiple_of == 1 else f"multiple of {multiple_of}"
        raise InputError(f"Option 'households' is {households!r}. Give a positive {wanted}.")
    return int(float(households))
