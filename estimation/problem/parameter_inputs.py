"""The parameters that a spec gives, with each block written out as its entries."""

import logging
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter, ValidationError

from estimation.errors import InputError, suggestion
from estimation.limits import MAX_PARAMETERS
from estimation.model.blocks import Block
from estimation.problem.parameters import Free, Parameters, Prior
from estimation.problem.problem import FinishedStage, Problem
from estimation.spec.document import Document
from estimation.spec.keys import Spec
from estimation.spec.parameter import Parameter, Values

_log = logging.getLogger("estimation")


class Given(NamedTuple):
    parameters: Parameters
    inherited: tuple[str, ...]
    labels: dict[str, str]  # by entry


class _Entry(NamedTuple):
    name: str
    entry: Free | float
    se: float | None
    label: str | None


def spec_parameters(document: Document, spec: Spec, earlier: Problem | FinishedStage | None) -> Given:
    """An item that has the name of a block's entry, such as `age[0]`, takes that entry's place."""
    blocks, found, single = dict[str, Block](), dict[str, _Entry](), dict[str, _Entry]()
    for name, given in spec.parameters.items():
        with document.at("parameters", name):
            if (block := _block(name, given)) is not None:
                blocks[name] = block
            own = {each.name: each for each in _entries(name, given, block)}
        single |= own if block is None else {}
        found = found | own | {key: single[key] for key in own if key in single}
        if len(found) > MAX_PARAMETERS:
            count, place = max(len(found), len(spec.parameters)), document.place("parameters")
            raise InputError(f"{place}: {count:,} parameters are past the limit of {MAX_PARAMETERS:,}.")
    before = () if earlier is None else earlier.blocks
    replaced = {entry for block in before if block.name in spec.parameters for entry in block.entries}
    passed_on = [name for name in (() if earlier is None else earlier.passes_on) if name not in replaced]
    inherited = tuple(name for name in passed_on if name not in found)
    _doubt(document, spec, [*passed_on, *(entry for block in blocks.values() for entry in block.entries)])

    entries = {name: each.entry for name, each in found.items()}
    held = _held_in_covariances(document, spec, blocks, single, entries)
    parameters = Parameters(
        entries | dict.fromkeys(inherited, np.nan),
        tuple(spec.constraints),
        tuple(document.place("constraints", i) for i in range(len(spec.constraints))),
        blocks=(*blocks.values(), *(block for block in before if block.name not in spec.parameters)),
        places={name: document.place("parameters", name) for name in blocks},
        errors={name: each.se for name, each in found.items() if each.se},
    )
    parameters = _with_whole_blocks(document, parameters, earlier)
    labels = {name: each.label for name, each in found.items() if each.label}
    return Given(parameters.fixing(held), inherited, labels)


def _with_whole_blocks(
    document: Document, parameters: Parameters, earlier: Problem | FinishedStage | None
) -> Parameters:
    """Entries that the earlier stage held fixed are not passed on by themselves, but their block needs them."""
    fixed = {} if earlier is None else earlier.fixed
    lacking = {
        name: fixed[name] for block in parameters.blocks for name in block.entries if name not in parameters.entries
    }
    for block in parameters.blocks:
        if block.rule == "covariance" and len({name in parameters.free for name in block.entries}) > 1:
            raise InputError(
                f"{document.place('parameters')}: the earlier stage's covariance '{block.name}' cannot be estimated "
                "again in part. List the whole block."
            )
    return replace(parameters, entries={**parameters.entries, **lacking})


def _block(name: str, given: Parameter) -> Block | None:
    keys = tuple(given.names or (given.value if isinstance(given.value, dict) else ()))
    if keys:
        return Block(name, (len(keys),), keys, given.rule)
    if given.size:
        return Block(name, (given.size,) * (1 + given.covariance), (), given.rule)
    if not isinstance(given.value, list | dict):
        return None
    try:
        shape = np.array(given.value, float).shape
    except (ValueError, TypeError):
        shape = (0,)
    is_square = len(shape) == 2 and shape[0] == shape[1]
    if not all(shape) or (given.rule and not (is_square if given.covariance else len(shape) == 1)):
        raise InputError(f"its value must be {'a square matrix' if given.covariance else 'a list of numbers'}.")
    return Block(name, shape, (), given.rule)


def _spread(what: str, given: Any, block: Block | None) -> list[Any]:
    """One for each entry. A single number stands for all."""
    if not isinstance(given, list | dict):
        return [given] * (1 if block is None else len(block.entries))
    if block is None:
        raise InputError(f"its {what} is several numbers. Say that it is a vector, as in {{size: {len(given)}}}.")
    if isinstance(given, dict):
        if set(given) != set(block.keys):
            raise InputError(f"its {what} must name {', '.join(block.keys) or 'nothing, and be a list'}.")
        given = [given[key] for key in block.keys]
    try:
        array = np.array(given, float)
    except (ValueError, TypeError):
        array = np.zeros(0)
    if array.shape != block.shape:
        raise InputError(f"its {what} must be {' x '.join(map(str, block.shape))} numbers, or one for all.")
    if block.rule == "covariance" and not np.array_equal(array, array.T):
        raise InputError(f"its {what} must be a symmetric matrix.")
    return [float(array[at]) for at in block.positions]


def _entries(name: str, given: Parameter, block: Block | None) -> Iterator[_Entry]:
    names = (name,) if block is None else block.entries
    if len(names) > MAX_PARAMETERS:
        raise InputError(f"its {len(names):,} entries are past the limit of {MAX_PARAMETERS:,} parameters.")
    labels = [given.label and given.label + " " * bool(block) + entry[len(name) :] for entry in names]
    what, numbers = ("value", given.value) if given.limits is None else ("start", given.start)
    values = _spread(what, numbers, block)
    if block is not None and numbers is not None and (breach := block.breach(values)):
        raise InputError(f"its {what} {breach}. Correct it{', or leave it out' * (what == 'start')}.")
    if given.limits is None:
        errors = _spread("se", given.se, block)
        if any(se is not None and se < 0 for se in errors):
            raise InputError("its se is negative. Give a positive one, or leave it out.")
        if given.se is not None and given.simplex:
            raise InputError(
                "shares that sum to one cannot have independent errors. Estimate them in an earlier stage."
            )
        yield from map(_Entry, names, values, errors, labels)
        return
    priors: list[Prior | None] = [None] * len(names)
    if given.prior is not None:
        priors = list(
            map(Prior, _spread("prior's mean", given.prior.mean, block), _spread("prior's sd", given.prior.sd, block))
        )
    for i, (start, prior) in enumerate(zip(values, priors, strict=True)):
        (lower, upper), is_log = given.limits, given.scale == "log"
        if block is not None and block.rule == "covariance":
            is_variance = len(set(block.positions[i])) == 1
            lower, upper, is_log = (
                lower * lower if is_variance else -upper * upper,
                upper * upper,
                is_log and is_variance,
            )
        if start is not None and not lower <= start <= upper:
            which = f" of {names[i]}" * bool(block)
            raise InputError(
                f"the start {start:g}{which} is outside [{lower:g}, {upper:g}]. Move it or widen the bounds."
            )
        if prior is not None and not prior.sd > 0:
            raise InputError("its prior's sd must be above 0. To hold it at one value, write that number alone.")
        yield _Entry(names[i], Free(lower, upper, start, is_log, prior), None, labels[i])


def _held_in_covariances(
    document: Document,
    spec: Spec,
    blocks: Mapping[str, Block],
    single: Mapping[str, _Entry],
    entries: dict[str, Free | float],
) -> dict[str, float]:
    """The entries of free covariances that are given one value each. In `entries` they are put back as free."""
    held = {}
    for name, block in blocks.items():
        own = [entry for entry in block.entries if entry in single]
        if block.rule == "simplex":
            for entry in own:
                free = single[entry].entry
                if (
                    not 0
                    <= (free.lower if isinstance(free, Free) else free)
                    <= (free.upper if isinstance(free, Free) else free)
                    <= 1
                ):
                    raise InputError(
                        f"{document.place('parameters', entry)}: the share '{entry}' must lie within [0, 1]."
                    )
        if block.rule == "covariance" and own:
            usual = {each.name: each.entry for each in _entries(name, spec.parameters[name], block)}
            for entry in own:
                if isinstance(value := single[entry].entry, Free) or single[entry].se:
                    raise InputError(
                        f"{document.place('parameters', entry)}: an entry of a covariance can only be given one "
                        "number. Put limits on it under `constraints`."
                    )
                held[entry], entries[entry] = value, usual[entry]
    return held


def entry_values(
    document: Document, keys: tuple[str, ...], given: Mapping[str, Any], parameters: Parameters
) -> dict[str, float]:
    """Values by parameter, as a counterfactual gives them, with those of whole blocks written out."""
    blocks, values = {block.name: block for block in parameters.blocks}, dict[str, float]()
    for name, value in given.items():
        if name not in blocks and name not in parameters.names:
            raise InputError(
                f"{document.place(*keys, name)}: there is no parameter '{name}'. "
                f"{suggestion(name, [*blocks, *parameters.names])} Each parameter that is changed must be listed under "
                "`parameters`."
            )
        with document.at(*keys, name):
            try:
                numbers = TypeAdapter(Values).validate_python("" if value is None else value)
            except ValidationError as error:
                raise InputError(f"{error.errors()[0]['ctx']['error']}.") from None
            block = blocks.get(name)
            values |= zip((name,) if block is None else block.entries, _spread("value", numbers, block), strict=True)
    for block in blocks.values():
        if own := [name for name in block.entries if name in values]:
            known = {**parameters.fixed, **values}
            with document.at(*keys):
                if all(np.isfinite(known.get(name, np.nan)) for name in block.entries):
                    if breach := block.breach([known[name] for name in block.entries]):
                        raise InputError(f"'{block.name}' then {breach}. Give it values that keep to its rule.")
                elif block.rule == "simplex":
                    raise InputError(
                        f"'{own[0]}' cannot change alone, as shares sum to one. Give all of '{block.name}'."
                    )
    return values


def check_starts(document: Document, parameters: Parameters) -> None:
    """A start that an equality would change is a slip, and is not repaired."""
    space = parameters.space
    implied = parameters.values(np.nan_to_num(space.start))
    for name, follows in parameters.kept.dependents.items():
        start, value = parameters.free[name].start, float(implied[parameters.names.index(name)])
        is_decided = all(parameters.free[other].start is not None for other in follows.slopes)
        if start is not None and is_decided and not np.isclose(value, start, rtol=1e-8, atol=1e-12):
            raise InputError(
                f"{document.place('parameters', name.partition('[')[0])}: the start {start:g} of '{name}' is outside "
                f"the constraints, which make it {value:g} at the other starts. Correct it, or leave it out."
            )


def _doubt(document: Document, spec: Spec, implied: Collection[str]) -> None:
    """Warns of what is allowed but seldom meant. A model cannot be asked which parameters it reads."""
    typed = [name for name in spec.parameters if ("parameters", name) in document.overridden]
    listed = [*(name for name in spec.parameters if ("parameters", name) in document.lines), *implied]
    for name in typed:
        if listed and name not in listed:
            _log.warning(
                f"{document.place('parameters', name)} adds '{name}', which the spec does not list. Unless the model "
                f"reads that name, it has no effect. {suggestion(name, listed)}"
            )
    for name, given in spec.parameters.items():
        if re.search(r"\$[^$]*[\\\a-\r][a-zA-Z][^$]*\$", given.label or ""):  # in double quotes, \beta has a backspace
            _log.warning(
                f"{document.place('parameters', name, 'label')}: the label of '{name}' looks like LaTeX, but labels "
                "are printed as text. Give the symbol under `latex`, or write the letter itself, as in β or σ₁."
            )
