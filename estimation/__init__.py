"""Estimation and calibration of structural economic models, from a laptop to a cluster."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from estimation.errors import Infeasible, InputError, RunError

if TYPE_CHECKING:
    from estimation.api import estimate, evaluate, run, sweep, tabulate
    from estimation.microdata.moments import moments_from_data
    from estimation.model.rows import Rows
    from estimation.result import Result, Sweep, load
    from estimation.tables import read_table

__all__ = [
    "Infeasible",
    "InputError",
    "Result",
    "Rows",
    "RunError",
    "Sweep",
    "estimate",
    "evaluate",
    "load",
    "moments_from_data",
    "read_table",
    "run",
    "sweep",
    "tabulate",
]

# Imported when first used: every worker imports this package, and so does `smm --help`.
_HOMES = {
    **dict.fromkeys(("estimate", "evaluate", "run", "sweep", "tabulate"), "api"),
    **dict.fromkeys(("Result", "Sweep", "load"), "result"),
    "moments_from_data": "microdata.moments",
    "read_table": "tables",
    "Rows": "model.rows",
}


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'estimation' has no attribute '{name}'")
        return getattr(_import_module(f"estimation.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
