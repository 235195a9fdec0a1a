"""What a user's editor and type checker see is what the package has."""

import re
import subprocess
import sys
from typing import get_type_hints

import pytest

import estimation
from estimation import keywords, result_types
from estimation.spec.keys import Spec
from tests.helpers import REPOSITORY

SCRIPT = """\
import estimation

result = estimation.estimate(lambda p: {"m": p["a"]}, {"a": (0, 1)}, {"m": 0.5}, workers=4, search={"width": 1})
half: float = result.estimates["a"] / 2
if result.j_test is not None:
    print(result.j_test["p_value"] < 0.05)
print(estimation.sweep(result, targets="10%", seed=1).cells["baseline"]["jumped"])
estimation.estimate(print, {}, {}, wokers=4)  # wrong
estimation.run("spec.yaml", weigthing="identity")  # wrong
estimation.run("spec.yaml", workers="4")  # wrong
result.standard_erors  # wrong
result.minima[0]["los"]  # wrong
estimation.estimat  # wrong
"""


def test_every_key_of_a_spec_is_a_typed_keyword():
    assert get_type_hints(keywords.SpecKeys).keys() == Spec.model_fields.keys()
    flags = {*estimation.run.__kwdefaults__, *get_type_hints(keywords.Settings)}
    assert get_type_hints(keywords.EstimateKeywords).keys() == flags


@pytest.mark.slow
def test_mypy_finds_each_slip_in_a_users_script_and_nothing_else(project):
    project.write("script.py", SCRIPT)
    project.write("mypy.ini", f"[mypy]\nmypy_path = {REPOSITORY}\nfollow_imports = silent\nno_site_packages = True\n")
    found = subprocess.run([sys.executable, "-m", "mypy", "script.py"], capture_output=True, text=True).stdout
    wrong = [number for number, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")]
    assert sorted(set(map(int, re.findall(r"script.py:(\d+): error", found)))) == wrong, found


def test_the_stored_record_has_a_key_for_each_attribute_of_a_result():
    declared = {*estimation.Result.__annotations__, *estimation.Sweep.__annotations__} - {"directory"}
    assert result_types.Record.__annotations__.keys() == declared
