import pytest
from jsonschema import Draft7Validator
from pydantic import ValidationError
from ruamel.yaml import YAML

from estimation.commands.schema import spec_schema
from estimation.spec.bundled import experiments
from estimation.spec.keys import Spec

SCHEMA = spec_schema()
LEAST = {"model": "m.py:moments", "parameters": {"a": [0, 1]}, "targets": "targets.csv"}


def complaints(spec):
    return [error.message for error in Draft7Validator(SCHEMA).iter_errors(spec)]


def test_it_is_a_schema_that_describes_every_key_of_the_spec():
    Draft7Validator.check_schema(SCHEMA)
    assert list(SCHEMA["properties"]) == list(Spec.model_fields)
    for block in (SCHEMA, *(each.get("anyOf", [each])[0] for each in SCHEMA["definitions"].values())):
        assert [key for key, entry in block["properties"].items() if not entry.get("description")] == []


@pytest.mark.parametrize("name", experiments())
def test_it_accepts_every_bundled_spec(name):
    assert complaints(YAML(typ="safe").load(experiments()[name])) == []


@pytest.mark.parametrize(
    ("keys", "is_valid"),
    [
        ("parameters: {a: 2.0, b: {bounds: [1e-3, 1], scale: log, start: 0.5}, c: {value: 1}}", True),
        ("model: {command: [julia, model.jl]}", True),
        ("targets: {a: 1, b: {value: 2, se: 0.1}, c: [1, 2]}", True),
        ("{search: optuna, inference: off, labels: One., constraints: a < 1, data: x.csv, name: 2024}", True),
        ("{inference: false, options: null, sweep: null, weighting: w.csv}", True),
        ("inference: {profiles: [a], bootstrap: 200, first_step: identity}", True),
        ("sweep: {targets: {m: [1, 2], n: {scale: 0.9}}, options: {city: [a, b]}, weighting: optimal}", True),
        ("paramters: {}", False),
        ("parameters: {a: [0, 1, 2]}", False),
        ("parameters: {a: {bounds: [0, high]}}", False),
        ("parameters: {a: {bound: [0, 1]}}", False),
        ("parameters: {a: '0.5'}", False),
        ("search: optima", False),
        ("search: {max_evaluations: 0}", False),
        ("simulation_ratio: 0", False),
        ("seed: -1", False),
        ("evaluation: {timeout: -5}", False),
        ("sweep: {targets: {m: {scales: [1]}}}", False),
    ],
)
def test_it_agrees_with_the_loader(keys, is_valid):
    spec = LEAST | YAML(typ="safe").load(keys)
    assert (complaints(spec) == []) is is_valid
    if is_valid:
        Spec.model_validate(spec)
    else:
        with pytest.raises(ValidationError):
            Spec.model_validate(spec)


def test_it_catches_a_mistyped_weighting():
    assert complaints(LEAST | {"weighting": "optimul"})
