"""The counterfactuals as every view lists them: curves apart from the others, and what each chose or solved for."""

from collections.abc import Mapping
from typing import NamedTuple

from estimation.report.findings import NO_EFFECT
from estimation.report.names import moment_label, parameter_label, short
from estimation.result_types import Cell, Effect, Record

ROUNDING = 1e-10  # a share of an outcome's size
LIMITS = {"lower": "on lower bound", "upper": "on upper bound", "constraint": "on a constraint", "edge": "at an edge"}


class Outcome(NamedTuple):
    """A moment, or a parameter that a counterfactual chose or solved for."""

    name: str
    is_parameter: bool = False

    def under(self, policy: str, found: Record | Cell) -> Effect:
        """All null where the run or the cell lacks it."""
        effects: Mapping[str, Mapping[str, Effect]] = (
            found.get("counterfactual_parameters", {}) if self.is_parameter else found["counterfactuals"]
        )
        return effects.get(policy, {}).get(self.name, NO_EFFECT)

    def label(self, result: Record) -> str:
        return (parameter_label if self.is_parameter else moment_label)(result, self.name)

    def baseline(self, result: Record) -> float | None:
        return baseline_of(result, self.name) if self.is_parameter else result["moments"].get(self.name)


class Curve(NamedTuple):
    name: str
    parameter: str
    is_scaled: bool
    points: dict[str, float]  # by counterfactual: the parameter's value, or its multiple of the baseline's
    outcomes: list[Outcome]  # those that vary along it

    def axis(self, result: Record) -> str:
        label = parameter_label(result, self.parameter)
        return f"{label}, as a multiple of the baseline's" if self.is_scaled else label

    def place(self, result: Record, point: str) -> str:
        return (
            f"{short(parameter_label(result, self.parameter))} {'×' if self.is_scaled else '='} {self.points[point]:g}"
        )


def baseline_of(result: Record, parameter: str) -> float | None:
    return {**result["inherited"], **result["fixed"], **result["estimates"]}.get(parameter)


def policy_moments(result: Record, policy: str) -> list[str]:
    """Those that the counterfactual changes: its goal first, and then the user's untargeted outcomes."""
    untargeted, goal = set(result["untargeted"]), _goal(result, policy)
    changed = [name for name, entry in result["counterfactuals"][policy].items() if entry["change"] != 0]
    return sorted(changed, key=lambda name: (name != goal, name not in untargeted))


def outcomes(result: Record, policy: str) -> list[Outcome]:
    solved = result.get("counterfactual_parameters", {}).get(policy, {})
    return [*(Outcome(name, True) for name in solved), *map(Outcome, policy_moments(result, policy))]


def _goal(result: Record, policy: str) -> str | None:
    settings = result.get("counterfactual_settings", {}).get(policy)
    return None if settings is None else settings["maximize"] or settings["minimize"]


def title(result: Record, policy: str) -> str:
    """Its name, and its goal if it has one."""
    if (goal := _goal(result, policy)) is None:
        return policy
    way = "greatest" if result["counterfactual_settings"][policy]["maximize"] else "least"
    return f"{policy} ({way} {moment_label(result, goal)})"


def limit(result: Record, policy: str, outcome: Outcome) -> str:
    settings = result.get("counterfactual_settings", {}).get(policy)
    side = settings["on_limit"].get(outcome.name) if settings and outcome.is_parameter else None
    return LIMITS[side] if side else ""


def remark(result: Record, policy: str, outcome: Outcome) -> str:
    """The part that an outcome has in a best policy, if any."""
    if (goal := _goal(result, policy)) is None:
        return ""
    settings = result["counterfactual_settings"][policy]
    if outcome.is_parameter:
        return limit(result, policy, outcome) or "chosen" * (outcome.name in settings["over"])
    return ("maximised" if settings["maximize"] else "minimised") * (outcome.name == goal)


def single(result: Record) -> list[str]:
    """The counterfactuals that are no points of a curve."""
    on_curves = {name for name, each in result.get("counterfactual_settings", {}).items() if each["curve"] is not None}
    return [name for name in result["counterfactuals"] if name not in on_curves]


def curves(result: Record) -> list[Curve]:
    found = dict[str, Curve]()
    for point, each in result.get("counterfactual_settings", {}).items():
        if (name := each["curve"]) is not None:
            is_scaled = each["scale"] is not None
            curve = found.setdefault(name, Curve(name, each["along"], is_scaled, {}, []))
            curve.points[point] = each["scale"] if is_scaled else each["value"]
    return [curve._replace(outcomes=_varying(result, list(curve.points))) for curve in found.values()]


def _varying(result: Record, points: list[str]) -> list[Outcome]:
    """Moments come before prices. A market that is cleared all along is left out."""
    settings = result["counterfactual_settings"][points[0]]
    cleared, found = set(settings["equilibrium"].values()), []
    for outcome in dict.fromkeys(each for point in points for each in outcomes(result, point)):
        values = [value for point in points if (value := outcome.under(point, result)["value"]) is not None]
        is_flat = len(values) > 1 and max(values) - min(values) <= ROUNDING * abs(values[0])
        if values and not is_flat and (outcome.is_parameter or outcome.name not in cleared):
            found.append(outcome)
    return sorted(found, key=lambda each: each.is_parameter and each.name not in settings["over"])


def effects(result: Record) -> list[list[tuple[str, Outcome]]]:
    """What a sweep follows, as a list for each counterfactual and then for each curve. Prices come last in each."""
    found = []
    for policy in single(result):
        settings = result.get("counterfactual_settings", {}).get(policy)
        chosen = settings["over"] if settings else ()
        own = sorted(outcomes(result, policy), key=lambda each: each.is_parameter and each.name not in chosen)
        found.append([(policy, each) for each in own])
    return found + [[(point, each) for each in curve.outcomes for point in curve.points] for curve in curves(result)]
