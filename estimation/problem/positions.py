"""Targets that have no names are paired with the model's array by position, so the two must be of one length."""

from estimation.errors import InputError
from estimation.problem.targets import Targets
from estimation.tables.cells import abridged


def check_pairing(targets: Targets, returned: tuple[str, ...]) -> None:
    """`returned` are the names of the moments that the model gave at one point."""
    if not targets.by_position or returned == targets.names:
        return
    said = f"{targets.places[0]}: these {len(targets.names):,} targets have no names"
    if returned == tuple(f"moment[{i}]" for i in range(len(returned))):
        raise InputError(
            f"{said}, so they go by position, but the model returns {len(returned):,} moments. "
            "Give one value for each, or save the targets with their names, such as moment[0]."
        )
    raise InputError(
        f"{said}, and the model does not return one bare vector: it names its moments {abridged(list(returned))}. "
        "Save the targets with those names, or have the model return an array in the file's order."
    )
