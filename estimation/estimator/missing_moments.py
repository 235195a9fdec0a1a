"""Tells a mistyped target from a moment that comes only at some points, such as a rare category's share."""

from dataclasses import dataclass, field
from difflib import get_close_matches

from estimation.errors import InputError, suggestion
from estimation.problem.problem import Problem

FEWEST_POINTS = 8  # that return moments and lack a target, before its name is taken to be wrong
FEWEST_FOR_A_CATEGORY = 32


@dataclass
class Returned:
    """The names of moments that a model has given, at points none of which had all the targets."""

    names: dict[str, None] = field(default_factory=dict)
    points: int = 0

    def note(self, names: tuple[str, ...]) -> None:
        self.names |= dict.fromkeys(names)
        self.points += bool(names)

    def refuse_unknown(self, problem: Problem, is_final: bool = True) -> None:
        """Raises InputError for a target that never came. Unless `is_final`, only once enough points have lacked it."""
        needed, targets = problem.objective.needed_names, problem.objective.targeted_names
        absent = [name for name in dict.fromkeys([*targets, *needed]) if name not in self.names]
        if not self.points or not absent:
            return
        spare = [name for name in self.names if name not in problem.targets.names]
        is_rare = all(self._may_be_empty(name, spare) for name in absent)
        if not is_final and self.points < (FEWEST_FOR_A_CATEGORY if is_rare else FEWEST_POINTS):
            return
        name = absent[0]
        others = f" ({len(absent) - 1} more targets are missing too.)" if len(absent) > 1 else ""
        tried = f"each of the {self.points} points" if self.points > 1 else "the one point"
        empty = f" If the name is right, that category was empty at {tried} tried: give a `start` where it is not."
        cause, choices = f"the model returns no moment called '{name}'", spare or list(self.names)
        if name not in targets and all(name != each.moment for each in problem.equilibrium.values()):
            cause, choices = f"'{name}' is not a parameter, and {cause}", [*problem.parameters.names, *self.names]
        raise InputError(f"{needed[name]}: {cause}. {suggestion(name, choices)}{others}{empty * is_rare}")

    def _may_be_empty(self, name: str, spare: list[str]) -> bool:
        """Whether the model returns other entries of the same table, and no untargeted one that is spelt much alike."""
        table, bracket, _ = name.partition("[")
        if not bracket or not any(other.startswith(table + bracket) for other in self.names):
            return False
        labels = [other.removeprefix(table).strip("[]") for other in spare if other.startswith(table + bracket)]
        return not get_close_matches(name.removeprefix(table).strip("[]"), labels, n=1)
