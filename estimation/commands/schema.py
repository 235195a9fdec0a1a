"""The spec's JSON Schema, for editors. It is generated from `spec`, and taught the short forms that it accepts."""

from typing import Any

from estimation.problem.weighting import SCHEMES
from estimation.spec.keys import Spec

Schema = dict[str, Any]

TEXT: Schema = {"type": "string"}
NUMBER: Schema = {"type": "number"}
WEIGHTING: Schema = {
    "anyOf": [{"enum": list(SCHEMES)}, {"type": "string", "pattern": r"\."}, {"type": ["array", "object"]}]
}
COMMAND: Schema = {
    "type": "object",
    "properties": {"command": {"type": ["array", "string"], "description": "A program and its arguments; no shell."}},
    "required": ["command"],
    "additionalProperties": False,
}
TARGET: Schema = {
    "properties": {
        "value": {"description": "The moment in the data."},
        "se": {"description": "Its standard error."},
        "weight": {"description": "Multiplies its weight in the loss."},
        "label": {"description": "Its name in tables and figures."},
    }
}

# The keys that the spec types loosely, because Python callers may put objects there.
LOOSE: dict[str, Schema] = {
    "Spec.name": {"type": ["string", "number"]},
    "Spec.model": {"anyOf": [TEXT, COMMAND]},
    "Spec.workdir": TEXT,
    "Spec.targets": {"type": ["string", "object", "array"], "additionalProperties": TARGET},
    "Spec.covariance": {"type": ["string", "object", "array"]},
    "Spec.weighting": WEIGHTING,
    "Spec.after": TEXT,
    "SweepSettings.weighting": {"type": "array", "items": WEIGHTING},
    "InferenceSettings.first_step": WEIGHTING,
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
    "Parameter": [NUMBER, {"type": "array", "items": NUMBER, "minItems": 2, "maxItems": 2}],
    "Axis": [{"type": "array", "items": NUMBER, "minItems": 1}],
    "OptionAxis": [{"type": "array", "minItems": 1}],
    "InferenceSettings": [{"type": "boolean"}, {"enum": ["on", "off"]}],
}
DESCRIPTIONS = {
    "Spec.name": "Names the run's folder and the MLflow experiment. Default: the file's stem.",
    "Spec.labels": "Sentences about the model's standing, which are printed with every result.",
    "Spec.model": "my_model.py:moments, a package's folder, package.module:name, or {command: [program, file]}.",
    "Spec.workdir": "The folder in which the model runs. Default: the spec's.",
    "Spec.data": "Files and folders that the model reads. They are fingerprinted, and sent to the workers.",
    "Spec.options": "Keywords for the model.",
    "Spec.parameters": "By name: [lower, upper] to estimate it, or one number to hold it fixed.",
    "Spec.constraints": "Linear inequalities among the parameters, such as rho < beta.",
    "Spec.targets": "A table with the columns moment, value, and optionally se, weight, label; or values by name.",
    "Spec.covariance": "Of the targets themselves, so already divided by N: a file, or model.py:function.",
    "Spec.weighting": "A scheme or a matrix file. Default: diagonal if standard errors are known, else relative.",
    "Spec.simulation_ratio": "S, the simulated sample over the data's. Variances carry 1 + 1/S. Omit if exact.",
    "Spec.search": "How the minimum is looked for.",
    "Spec.evaluation": "Limits on one call of the model.",
    "Spec.inference": "Standard errors, tests, profiles and the bootstrap; or off.",
    "Spec.seed": "Reaches every evaluation, and seeds the search.",
    "Spec.after": "An earlier stage's spec or finished run. Its estimates become fixed parameters here.",
    "Spec.counterfactuals": "By name: changes to evaluate at the estimate.",
    "Spec.sweep": "What `smm sweep` varies.",
    "Parameter.bounds": "[lower, upper].",
    "Parameter.start": "A first guess.",
    "Parameter.scale": "log searches evenly over orders of magnitude.",
    "Parameter.value": "Holds the parameter fixed.",
    "Parameter.label": "Its name in tables and figures.",
    "SearchSettings.method": "auto samples the box, then runs local searches until no new minimum is likely.",
    "Counterfactual.parameters": "Other values for parameters of the spec.",
    "Counterfactual.options": "Other keywords for the model.",
    "Case.parameters": "Values at which to hold parameters.",
    "Case.options": "Other keywords for the model.",
    "Case.targets": "Other values for targets.",
    "Axis.scale": "Multiples of the baseline's value.",
    "Axis.values": "The values themselves.",
    "Axis.se": "Moves, in the target's standard errors.",
    "OptionAxis.values": "The option's values.",
    "SweepSettings.targets": "By target: the values to try.",
    "SweepSettings.parameters": "By parameter: the values at which to hold it.",
    "SweepSettings.options": "By option: the values to try.",
    "SweepSettings.tables": "By name: other tables of targets.",
    "SweepSettings.cases": "By name: cells that change several things together.",
    "SweepSettings.leave_one_out": "Drop each target in turn.",
    "SweepSettings.weighting": "Other weightings.",
    "SweepSettings.seeds": "Other seeds.",
    "SweepSettings.combine": "Change one thing at a time, or try every combination.",
}
BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def spec_schema() -> Schema:
    """Draft 7, which editors know best. It checks keys and types; `smm check` checks what they say."""
    top = _draft_7(Spec.model_json_schema(ref_template="#/definitions/{model}"))
    blocks = top.pop("$defs")
    for name, block in {"Spec": top, **blocks}.items():
        block.pop("title")
        block["properties"] = {key: _key(f"{name}.{key}", given) for key, given in block["properties"].items()}
    methods = {"enum": blocks["SearchSettings"]["properties"]["method"]["enum"]}
    for name, forms in (SHORT_FORMS | {"SearchSettings": [methods]}).items():
        blocks[name] = {"anyOf": [blocks[name], *forms]}
    top["required"].remove("targets")  # a model with no free parameter needs none
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "smm spec", **top, "definitions": blocks}


def _key(path: str, given: Schema) -> Schema:
    description = given.get("description") or DESCRIPTIONS.get(path)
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
