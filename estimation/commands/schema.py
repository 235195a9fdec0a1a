"""The spec's JSON Schema, for editors. It is generated from `spec`, and taught the short forms that it accepts."""

from typing import Any

from estimation.problem.weighting import SCHEMES
from estimation.spec.keys import MatrixFile, Spec, TargetsFile
from estimation.tables.target_rows import OPTIONAL_COLUMNS

Schema = dict[str, Any]

TEXT: Schema = {"type": "string"}
NUMBER: Schema = {"type": "number"}
NUMBERS: Schema = {"type": ["number", "array", "object"]}  # one, or one for each entry of a block
CHANGE: Schema = {  # what a counterfactual does to a parameter
    "anyOf": [
        {"type": ["number", "array"]},
        {
            "type": "object",
            "properties": {
                "scale": {"type": ["number", "array"], "description": "A multiple of the baseline's value, or a list."},
                "values": {"type": ["array", "number"], "description": "The points of a curve."},
            },
            "additionalProperties": NUMBER,
        },
    ]
}
RANGE: Schema = {"type": "array", "items": NUMBER, "minItems": 2, "maxItems": 2}
OVER: Schema = {"anyOf": [RANGE, {"type": "object", "properties": {"bounds": RANGE}, "additionalProperties": False}]}
HEADING: Schema = {"type": ["string", "integer"]}
NAMES_A_FILE: Schema = {"type": "object", "properties": {"file": TEXT}, "required": ["file"]}
MATRIX: Schema = {
    "type": ["array", "object"],
    "if": NAMES_A_FILE,
    "then": {"$ref": "#/definitions/MatrixFile"},
}
WEIGHTING: Schema = {"anyOf": [{"enum": list(SCHEMES)}, {"type": "string", "pattern": r"\."}, MATRIX]}
COMMAND: Schema = {
    "type": "object",
    "properties": {
        "command": {"type": ["array", "string"], "description": "A program and its arguments; no shell."},
        "persistent": {"type": "boolean", "description": "It is started once, and then answers request after request."},
    },
    "required": ["command"],
    "additionalProperties": False,
}
TARGET: Schema = {
    "properties": {
        "value": {"description": "The moment in the data."},
        **{name: {"description": column.description} for name, column in OPTIONAL_COLUMNS.items()},
    }
}
TARGETS: Schema = {
    "type": ["string", "object", "array"],
    "if": NAMES_A_FILE,
    "then": {"$ref": "#/definitions/TargetsFile"},
    "else": {"additionalProperties": TARGET},
}
COLUMNS: Schema = {
    "type": "object",
    "properties": {
        "moment": {"anyOf": [HEADING, {"type": "array", "items": HEADING, "minItems": 1}]},
        "value": HEADING,
        **{name: {"type": ["string", "integer", "null"]} for name in OPTIONAL_COLUMNS},
    },
    "additionalProperties": False,
}

# The keys that the spec types loosely, because Python callers may put objects there.
LOOSE: dict[str, Schema] = {
    "Spec.name": {"type": ["string", "number"]},
    "Spec.model": {"anyOf": [TEXT, COMMAND]},
    "Spec.outputs": {"anyOf": [TEXT, COMMAND]},
    "Spec.workdir": TEXT,
    "Spec.targets": TARGETS,
    "Spec.covariance": {"anyOf": [TEXT, MATRIX]},
    "Spec.weighting": WEIGHTING,
    "Spec.after": TEXT,
    "Spec.parameters": {"type": ["string", "object"], "additionalProperties": {"$ref": "#/definitions/Parameter"}},
    **dict.fromkeys(("Parameter.start", "Parameter.value", "Parameter.se", "Prior.mean", "Prior.sd"), NUMBERS),
    "Policy.parameters": {"type": "object", "additionalProperties": CHANGE},
    "Policy.over": {"type": "object", "additionalProperties": OVER},
    "SweepSettings.weighting": {"type": "array", "items": WEIGHTING},
    "SweepSettings.breakdown": {"type": "object", "additionalProperties": {"type": ["array", "string"], "items": TEXT}},
    "SweepSettings.tables": {"type": "object", "additionalProperties": TARGETS},
    "InferenceSettings.first_step": WEIGHTING,
    **{f"{block}.file": TEXT for block in ("MatrixFile", "TargetsFile")},
    **{f"{block}.sheet": {"type": ["string", "number", "null"]} for block in ("MatrixFile", "TargetsFile")},
    "TargetsFile.columns": COLUMNS,
}
# Lists for which one item may stand.
LISTS = (
    "Spec.labels",
    "Spec.data",
    "Spec.constraints",
    "Axis.scale",
    "Axis.values",
    "Axis.se",
    "SweepSettings.weighting",
)
SHORT_FORMS: dict[str, list[Schema]] = {
    "Parameter": [NUMBER, RANGE],
    "Market": [TEXT],
    "Axis": [{"type": "array", "items": NUMBER, "minItems": 1}],
    "OptionAxis": [{"type": "array", "minItems": 1}],
    "InferenceSettings": [{"type": "boolean"}, {"enum": ["on", "off"]}],
}
BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def spec_schema() -> Schema:
    """Draft 7, which editors know best. It checks keys and types; `smm check` checks what they say."""
    top = _draft_7(Spec.model_json_schema(ref_template="#/definitions/{model}"))
    blocks = top.pop("$defs") | {block.__name__: block.model_json_schema() for block in (MatrixFile, TargetsFile)}
    for name, block in {"Spec": top, **blocks}.items():
        block.pop("title")
        block["properties"] = {key: _key(f"{name}.{key}", given) for key, given in block["properties"].items()}
    methods = {"enum": blocks["SearchSettings"]["properties"]["method"]["enum"]}
    for name, forms in (SHORT_FORMS | {"SearchSettings": [methods]}).items():
        blocks[name] = {"anyOf": [blocks[name], *forms]}
    top["required"].remove("targets")  # a model with no free parameter needs none
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "smm spec", **top, "definitions": blocks}


def _key(path: str, given: Schema) -> Schema:
    description = given.get("description")
    schema = LOOSE.get(path) or {word: given[word] for word in given if word not in ("title", "description", "default")}
    forms = list(schema.get("anyOf", [schema]))
    if path in LISTS:
        forms.append(next(form["items"] for form in forms if "items" in form) or TEXT)
    if path.startswith("Spec.") and not Spec.model_fields[path.removeprefix("Spec.")].is_required():
        forms += [{"type": "null"}] * ({"type": "null"} not in forms)  # a key with nothing after it is absent
    notes = {"description": description} if description else {}
    if isinstance(default := given.get("default"), str | int | float):
        notes["default"] = default
    return notes | (forms[0] if len(forms) == 1 else {"anyOf": forms})


def _draft_7(node: Any) -> Any:
    """pydantic writes a later draft, and leaves in its own words the limits that follow a validator."""
    if isinstance(node, list):
        return [_draft_7(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {(BOUNDS | {"prefixItems": "items"}).get(word, word): _draft_7(item) for word, item in node.items()}
