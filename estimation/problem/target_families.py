"""Targets that a sweep moves or leaves out together, written as `wealth[*]` or `wage[*,college]`."""

from collections.abc import Sequence

from estimation.model.flatten import BARE_STEM, family_of

ANY = "*"


def members(pattern: str, names: Sequence[str]) -> tuple[str, ...]:
    """A target's own name stands for it alone. A lone * stands for all of a family's indexes, however many."""
    if pattern in names:
        return (pattern,)
    stem, wanted = family_of(pattern)
    wanted = tuple(key.strip() for key in wanted)

    def is_member(own: str, keys: tuple[str, ...]) -> bool:
        is_alike = len(keys) == len(wanted) and all(one in (ANY, key) for one, key in zip(wanted, keys, strict=True))
        return own == stem and bool(keys) and (wanted == (ANY,) or is_alike)

    return tuple(name for name in names if ANY in wanted and is_member(*family_of(name)))


def families(names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """By pattern. A target with no index is a family of its own, and so is each entry of a bare array."""
    found: dict[str, list[str]] = {}
    for name in names:
        stem, keys = family_of(name)
        found.setdefault(f"{stem}[{ANY}]" if keys and stem != BARE_STEM else name, []).append(name)
    return {pattern: tuple(own) for pattern, own in found.items()}
