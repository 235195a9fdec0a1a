"""The counterfactuals that a spec gives, with each curve written out as its points and each block as its entries."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from estimation.errors import InputError, suggestion
from estimation.limits import MAX_CURVE_POINTS
from estimation.problem.objective import Clearing
from estimation.problem.parameter_inputs import entry_values
from estimation.problem.parameters import Parameters
from estimation.problem.scenario import Goal, OnCurve, Scenario
from estimation.spec.document import Document
from estimation.spec.policy import Policy
from estimation.spec.values import number

Keys = tuple[str, ...]
WAYS = ("scale", "values")


def spec_scenarios(
    document: Document, given: Mapping[str, Policy], parameters: Parameters, equilibrium: Mapping[str, Clearing]
) -> dict[str, Scenario]:
    found = dict[str, Scenario]()
    for name, policy in given.items():
        keys = ("counterfactuals", name)
        common = _solving(document, keys, policy, parameters, equilibrium)
        for own, scenario in _points(document, keys, policy, parameters, common).items():
            if own != name and own in given:
                place = document.place("counterfactuals", own)
                raise InputError(f"{place}: '{own}' is also the name of a point of the curve '{name}'. Rename one.")
            _check_roles(document, keys, scenario)
            found[own] = scenario
        _check_freedom(document, keys, scenario, parameters)
    return found


def _entries(document: Document, keys: Keys, parameters: Parameters) -> tuple[str, ...]:
    """Of the parameter or block that the last of the keys names."""
    name, blocks = keys[-1], {block.name: block.entries for block in parameters.blocks}
    if name not in blocks and name not in parameters.names:
        raise InputError(
            f"{document.place(*keys)}: there is no parameter '{name}'. "
            f"{suggestion(name, [*blocks, *parameters.names])} Each parameter that is changed must be listed under "
            "`parameters`."
        )
    return blocks.get(name, (name,))


def _solving(
    document: Document, keys: Keys, policy: Policy, parameters: Parameters, of_spec: Mapping[str, Clearing]
) -> Scenario:
    """What all the points of a curve share."""
    equilibrium, ranges, chosen = dict(of_spec), dict[str, tuple[float, float]](), list[str]()
    matrices = {entry for block in parameters.blocks if block.rule == "covariance" for entry in block.entries}

    def freed(key: str, name: str, bounds: tuple[float, float] | None) -> tuple[str, ...]:
        entries = _entries(document, (*keys, key, name), parameters)
        with document.at(*keys, key, name):
            if matrices & set(entries):
                raise InputError("a covariance cannot be solved for. Give the model a factor to multiply it by.")
            if bounds is not None and not bounds[0] < bounds[1]:
                raise InputError("its lower bound must be below its upper bound.")
        ranges.update({} if bounds is None else dict.fromkeys(entries, bounds))
        return entries

    for name, bounds in policy.over.items():
        chosen += [entry for entry in freed("over", name, bounds) if entry not in chosen]
    for name, market in policy.equilibrium.items():
        place = document.place(*keys, "equilibrium", name)
        if name not in parameters.names and market.moment in parameters.names:
            raise InputError(f"{place}: the parameter comes first, as in {{{market.moment}: {name}}}.")
        for price in freed("equilibrium", name, market.bounds):
            equilibrium[price] = Clearing(market.moment + price[len(name) :], place)
    clears = dict[str, str]()
    for price, (moment, place) in equilibrium.items():
        if (rival := clears.setdefault(moment, price)) != price:
            raise InputError(f"{place}: '{rival}' makes '{moment}' zero already. Give each price a moment of its own.")
    goal = None
    if chosen:
        key, sign = ("minimize", -1) if policy.maximize is None else ("maximize", 1)
        goal = Goal(getattr(policy, key), sign, document.place(*keys, key))
        if goal.moment in clears:
            raise InputError(
                f"{goal.place}: '{clears[goal.moment]}' keeps '{goal.moment}' at zero, so there is nothing to {key}. "
                "Name another moment."
            )
    return Scenario(options=policy.options, equilibrium=equilibrium, goal=goal, chosen=tuple(chosen), ranges=ranges)


def _way(document: Document, keys: Keys, given: Any, parameters: Parameters) -> tuple[str, Any]:
    """'scale', 'values', or nothing for a plain value; and what follows it. A block's own names come first."""
    names = next((block.keys for block in parameters.blocks if block.name == keys[-1]), ())
    if not isinstance(given, dict) or (names and (set(given) == set(names) or not given.keys() & set(WAYS))):
        if isinstance(given, list) and keys[-1] in parameters.names:
            raise InputError(f"{document.place(*keys)}: for a curve, write {keys[-1]}: {{values: {given!r:.60}}}.")
        return "", given
    with document.at(*keys):
        if unknown := [str(key) for key in given if key not in WAYS]:
            raise InputError(f"unknown key '{unknown[0]}'. {suggestion(unknown[0], WAYS)}")
        if len(given) != 1:
            raise InputError("give a number, or one of `scale` and `values`.")
        ((way, numbers),) = given.items()
        if (way == "values" and not isinstance(numbers, list)) or numbers == []:
            raise InputError(f"its `{way}` must be a list of numbers, as in [0, 0.1, 0.2].")
        if isinstance(numbers, list) and len(numbers) > MAX_CURVE_POINTS:
            raise InputError(f"its {len(numbers):,} points are past the limit of {MAX_CURVE_POINTS:,}.")
    return way, numbers


def _points(
    document: Document, keys: Keys, policy: Policy, parameters: Parameters, common: Scenario
) -> dict[str, Scenario]:
    """Lists of several parameters are gone through together."""
    name, keys = keys[-1], (*keys, "parameters")
    entries = {each: _entries(document, (*keys, each), parameters) for each in policy.parameters}
    ways = {each: _way(document, (*keys, each), given, parameters) for each, given in policy.parameters.items()}
    grids = {each: numbers for each, (way, numbers) in ways.items() if way and isinstance(numbers, list)}
    if len({len(numbers) for numbers in grids.values()}) > 1:
        counts = " and ".join(f"'{each}' has {len(numbers)}" for each, numbers in grids.items())
        raise InputError(f"{document.place(*keys)}: a curve's lists move together and need one length, but {counts}.")
    points = []
    for i in range(max(map(len, grids.values()), default=1)):
        here = {each: grids[each][i] if each in grids else numbers for each, (_, numbers) in ways.items()}
        scales = dict[str, float]()
        for each in [each for each in ways if ways[each][0] == "scale"]:
            scales |= _scales(document, (*keys, each), here.pop(each), entries[each], parameters)
        values = entry_values(document, keys, here, parameters)
        if both := [entry for entry in scales if entry in values]:
            raise InputError(f"{document.place(*keys)}: '{both[0]}' is both set and scaled. Keep one of the two.")
        points.append(replace(common, parameters=values, scales=scales))
    if not grids:
        return {name: points[0]}
    along = [entry for each in grids for entry in entries[each]]
    places = [{**point.parameters, **point.scales} for point in points]
    first = next((entry for entry in along if len({place[entry] for place in places}) > 1), along[0])
    shown = next(each for each in grids if first in entries[each]) if first in points[0].scales else first
    return {
        f"{name}[{i}]": replace(point, curve=OnCurve(name, shown, first in point.scales, place[first]))
        for i, (point, place) in enumerate(zip(points, places, strict=True))
    }


def _scales(
    document: Document, keys: Keys, given: Any, entries: tuple[str, ...], parameters: Parameters
) -> dict[str, float]:
    with document.at(*keys):
        try:
            factor = float(number(given))
        except (ValueError, TypeError) as error:
            cause = error if isinstance(error, ValueError) else f"expected a number, not {given!r:.60}"
            raise InputError(f"{cause}.") from None
        if not np.isfinite(factor):
            raise InputError("its scale must be a finite number.")
        if any(block.rule == "simplex" and entries[0] in block.entries for block in parameters.blocks):
            raise InputError("shares that sum to one cannot be scaled. Give the values of all of them.")
    return dict.fromkeys(entries, factor)


def _check_roles(document: Document, keys: Keys, scenario: Scenario) -> None:
    """A parameter is set, chosen or solved for, and no two of those."""
    opening = f"{document.place(*keys)}: the counterfactual '{keys[-1]}'"
    given = {*scenario.parameters, *scenario.scales}
    for price in scenario.equilibrium:
        if price in given or price in scenario.chosen:
            raise InputError(
                f"{opening} {'sets' if price in given else 'chooses'} '{price}', which `equilibrium` solves for again. "
                "Leave it out. To hold a price, give the model an option for it."
            )
    if both := [name for name in scenario.chosen if name in given]:
        raise InputError(f"{opening} sets '{both[0]}', and also chooses it in `over`. Keep one of the two.")


def _check_freedom(document: Document, keys: Keys, scenario: Scenario, parameters: Parameters) -> None:
    """Ties do not depend on the estimate, so the middle of the box shows them. Whether there is room may."""
    if not scenario.ranges and parameters.free.keys() >= set(scenario.solved):
        return
    if np.isnan(list(parameters.fixed.values())).any():
        return
    middle = parameters.values(parameters.space.from_unit(np.full(parameters.space.n, 0.5)))
    anywhere = replace(scenario, ranges=dict.fromkeys(scenario.solved, (-1e9, 1e9)))
    with document.at(*keys):
        anywhere.freed(parameters, scenario.applied(parameters, middle))
