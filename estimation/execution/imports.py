"""The versions of the packages that are loaded where a model runs."""

import sys
from functools import cache
from importlib.metadata import PackageNotFoundError, version


def imported_versions() -> dict[str, str]:
    """By the name that is imported. Ours are among them: a package does not say who else has imported it."""
    found = {}
    for name, module in list(sys.modules.items()):
        if _is_package(name):
            said = getattr(module, "__dict__", {}).get("__version__")  # asking a lazy module would load more of it
            found[name] = said if isinstance(said, str) else _installed(name)
    return {name: number for name, number in found.items() if number}


def _is_package(name: str) -> bool:
    """Whether it is at the top, or just under a namespace that several share, as `ruamel.yaml` is."""
    top, _, rest = name.partition(".")
    if top.startswith("_") or top in sys.stdlib_module_names or "." in rest:
        return False
    return not rest or getattr(sys.modules.get(top), "__dict__", {}).get("__file__", "") is None


@cache
def _installed(name: str) -> str:
    try:
        return version(name)
    except (PackageNotFoundError, FileNotFoundError, ValueError):
        return ""
