import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.helpers import REPOSITORY


def test_each_lower_bound_is_the_version_that_the_tests_run_on():
    pins = [Requirement(line) for line in (REPOSITORY / "requirements.txt").read_text().splitlines()]
    oldest_python = {"python_version": "3.11", "python_full_version": "3.11.0"}
    tested = {
        canonicalize_name(pin.name): next(iter(pin.specifier)).version
        for pin in pins
        if pin.marker is None or pin.marker.evaluate(oldest_python)
    }
    needed = map(Requirement, tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["dependencies"])
    bounds = {canonicalize_name(r.name): [s.version for s in r.specifier if s.operator == ">="] for r in needed}
    assert bounds == {name: [tested[name]] for name in bounds}
