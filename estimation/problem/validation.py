"""Checks a document against a pydantic model, and says what is wrong in the user's terms."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from estimation.errors import InputError, suggestion
from estimation.problem.document import Document, Keys

Model = TypeVar("Model", bound=BaseModel)

MOST_SHOWN = 5


def validated(model: type[Model], document: Document) -> Model:
    try:
        return model.model_validate(document.data)
    except ValidationError as failure:
        errors = failure.errors()
    # A mistyped key also shows up as a missing one, which would only distract.
    errors = [error for error in errors if error["type"] == "extra_forbidden"] or errors
    messages = list(dict.fromkeys(_message(model, document, error) for error in errors))
    more = [f"(And {len(messages) - MOST_SHOWN} more.)"] if len(messages) > MOST_SHOWN else []
    raise InputError("\n".join(messages[:MOST_SHOWN] + more))


def _message(model: type[BaseModel], document: Document, error: Any) -> str:
    keys: Keys = error["loc"]
    names = [key for key in keys if isinstance(key, str)]
    place, dotted = document.place(*keys), ".".join(names)
    if error["type"] == "extra_forbidden":
        inside = f" in {'.'.join(names[:-1])}" if len(names) > 1 else ""
        return f"{place}: unknown key '{keys[-1]}'{inside}. {suggestion(str(keys[-1]), _keys_at(model, keys[:-1]))}"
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
        return f"{place}: {dotted} must be a block of `key: value` pairs, not {given}."
    return f"{place}: {dotted} cannot be {given}. {error['msg'].replace('Input', 'It')}."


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
