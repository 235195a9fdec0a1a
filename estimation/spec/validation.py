"""Checks a document against a pydantic model, and says what is wrong in the user's terms."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from estimation.errors import InputError, suggestion
from estimation.spec.document import Document, Keys

Model = TypeVar("Model", bound=BaseModel)

MOST_SHOWN = 5
BLOCKS = ("search", "evaluation", "inference", "sweep", "parameters")
FLAGS = ("workers", "out", "address", "tracking", "reuse", "start_from")
OTHER_WORDS = {  # as other tools have them
    **dict.fromkeys(("lower", "upper", "min", "max", "lb", "ub", "range"), "bounds"),
    **dict.fromkeys(("init", "initial", "guess", "x0"), "start"),
    **dict.fromkeys(("maxiter", "max_iter", "maxfev", "budget"), "max_evaluations"),
    **dict.fromkeys(("optimizer", "optimiser"), "search"),
    "algorithm": "method",
    "fixed": "value",
    "moments": "targets",
}


def validated(model: type[Model], document: Document, at: Keys = (), block: Any = None) -> Model:
    """The whole document, or else the `block` that stands `at` those keys."""
    try:
        return model.model_validate(block if at else document.data)
    except ValidationError as failure:
        errors = failure.errors()
    # A mistyped key also shows up as a missing one, which would only distract.
    errors = [error for error in errors if error["type"] == "extra_forbidden"] or errors
    messages = list(dict.fromkeys(_message(model, document, at, error) for error in errors))
    more = [f"(And {len(messages) - MOST_SHOWN} more.)"] if len(messages) > MOST_SHOWN else []
    raise InputError("\n".join(messages[:MOST_SHOWN] + more))


def _message(model: type[BaseModel], document: Document, at: Keys, error: Any) -> str:
    keys: Keys = (*at, *error["loc"])
    names = [key for key in keys if isinstance(key, str)]
    place, dotted = document.place(*keys), ".".join(names)
    if error["type"] == "extra_forbidden":
        inside = f" in {'.'.join(names[:-1])}" if len(names) > 1 else ""
        meant = _meant(model, document, error["loc"], error["input"])
        return f"{place}: unknown key '{keys[-1]}'{inside}. {meant}"
    if error["type"] == "missing" and isinstance(keys[-1], str):
        return f"{place}: the key '{dotted}' is missing. Add it."
    if error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
        return ": ".join(filter(None, [place, dotted, problem if problem.endswith((".", "?")) else f"{problem}."]))
    given = repr(error["input"])[:60]
    if error["type"] == "literal_error":
        choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{place}: {dotted} cannot be {given}. {suggestion(str(error['input']), choices)}"
    if error["type"] in ("model_type", "dict_type"):
        dashes = " Leave out the dashes." * (isinstance(error["input"], list) and given.startswith("[{"))
        return f"{place}: {dotted} must be a block of `key: value` pairs, not {given}.{dashes}"
    if error["type"] == "string_type" and isinstance(error["input"], dict):
        return f"{place}: {dotted} must be text, not {given}. Put quotes around text that has a colon."
    if error["type"] in ("int_parsing", "int_from_float"):
        return f"{place}: {dotted} cannot be {given}. Write a whole number, without commas."
    return f"{place}: {dotted} cannot be {given}. {error['msg'].replace('Input', 'It')}."


def _meant(model: type[BaseModel], document: Document, keys: Keys, value: Any) -> str:
    """What to write in place of an unknown key."""
    key, valid = str(keys[-1]), _keys_at(model, keys[:-1])
    if key != key.strip():
        return "It begins or ends with a non-breaking space, as text copied from a page may. Type the spaces again."
    if key in ("se", "standard_errors") and "simulation_ratio" in valid:
        return "Give each target its own, as in {value: 3, se: 0.1} or in a column 'se'."
    for block in BLOCKS:
        if len(keys) == 1 and block in valid and key in _keys_at(model, (block,)):
            return f"It belongs under `{block}`."
    parameters = document.data.get("parameters", {})
    if "parameters" in valid and (parameters is None or (isinstance(parameters, dict) and key in parameters)):
        return f"It belongs under `parameters`, as {'.'.join(map(str, (*keys[:-1], 'parameters', key)))}."
    if (ours := OTHER_WORDS.get(key)) in valid:
        return f"Did you mean '{ours}'?"
    if key in ("n_cores", "n_jobs", "cores") and "evaluation" in valid:
        return "The number of processes is the flag --workers, or `workers` in Python."
    if key in FLAGS and "targets" in valid and len(keys) == 1:
        return f"It is no part of a spec: give it to the command, as --{key.replace('_', '-')}."
    if value is None and "label" in valid:
        return f"{suggestion(key, valid)} Put quotes around a label that has a comma."
    return suggestion(key, valid)


def _keys_at(annotation: Any, keys: Keys) -> list[str]:
    """The keys that are valid in the block at this path."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field for name, field in annotation.model_fields.items()}
        if not keys:
            return list(fields)
        if keys[0] in fields:
            return _keys_at(fields[str(keys[0])].annotation, keys[1:])
        return _keys_at(annotation, keys[1:])  # a name that the user chose
    return [key for inner in get_args(annotation) for key in _keys_at(inner, keys)]
