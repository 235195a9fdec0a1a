"""The package's requirements.txt, and wheels of what no index has: this program, and libraries built from a folder."""

import base64
import hashlib
import json
import re
import sys
import zipfile
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import Distribution, PackageNotFoundError, distribution, packages_distributions
from pathlib import Path
from typing import Any

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import InvalidVersion, Version

from estimation.model.fingerprint import OUR_PACKAGE

OURS, WHEELS = "smm-cluster", "software"


def write_requirements(top: Path, provenance: Mapping[str, Any], named: set[str], own: set[str]) -> list[str]:
    """`named` are the modules that the code imports, and `own` the names that its files have. Returns warnings."""
    owners, seen = _owners(), provenance.get("imports", {})
    recorded = {name: number for name, number in provenance["versions"].items() if name != "python"}
    wanted, warnings = {OURS}, []
    for module in sorted({*seen, *named} - {"estimation", *sys.stdlib_module_names}):
        names = _owners_of(module, owners)
        if module in own and not any(map(_is_from_an_index, names)):
            continue
        wanted.update(names)
        if len(names) == 1 and module in seen:
            recorded.setdefault(names[0], seen[module])
        elif not names and module in named:
            used = f" The run used its version {seen[module]}." if module in seen else ""
            warnings.append(
                f"The code imports '{module}', which is neither among its files nor installed here, so it is not in "
                f"requirements.txt.{used} If the model needs it, install it and export again."
            )
    found = _with_dependencies(wanted)
    pins = {name: each.version for name, each in found.items()}
    moved = {name: number for name, number in recorded.items() if name in pins and _differs(number, pins[name])}
    direct = {name for module in named for name in _owners_of(module, owners)} | provenance["versions"].keys()
    if changed := sorted(moved.keys() & direct):
        # What these versions need in turn is not known here, so pip is left to choose what the run did not import.
        pins = {name: number for name, number in (pins | moved).items() if name in recorded or name in wanted}
        changes = ", ".join(f"{name} {moved[name]} and not {found[name].version}" for name in changed)
        carried = f" The package carries this version of {OURS}, though." * (OURS in changed)
        warnings.append(
            f"The run used other versions than are installed here, and those are pinned: {changes}.{carried}"
        )
    lines = [_line(top, found[name], pins[name], warnings) for name in sorted(pins)]
    heading = (
        f"# For Python {provenance['versions']['python']}. Install from this folder: pip install -r requirements.txt"
    )
    (top / "requirements.txt").write_text("\n".join([heading, *lines, ""]), encoding="utf-8")
    return warnings


@cache
def _owners() -> Mapping[str, list[str]]:
    return packages_distributions()


def _owners_of(module: str, owners: Mapping[str, list[str]]) -> list[str]:
    """Several may share a namespace, such as `google`."""
    names = sorted({str(canonicalize_name(name)) for name in owners.get(module.partition(".")[0], ())})
    return [name for name in names if name == canonicalize_name(module)] or names


def _is_from_an_index(name: str) -> bool:
    package = distribution(name)
    return not package.read_text("direct_url.json") or (package.read_text("INSTALLER") or "").strip() == "conda"


def _differs(recorded: str, installed: str) -> bool:
    """A module's own number may be shorter than its package's, or no version at all."""
    try:
        ours, theirs = Version(recorded).release, Version(installed).release
    except InvalidVersion:
        return False
    return ours != theirs[: len(ours)] and Version(recorded) != Version(installed)


def _with_dependencies(names: Iterable[str]) -> dict[str, Distribution]:
    found: dict[str, Distribution] = {}
    waiting, done = [(name, "") for name in names], set()
    while waiting:
        name, extra = item = waiting.pop()
        if item in done:
            continue
        done.add(item)
        try:
            found[name] = found.get(name) or distribution(name)
        except PackageNotFoundError:
            continue
        for needed in map(Requirement, found[name].requires or ()):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                waiting += [(canonicalize_name(needed.name), each) for each in ("", *needed.extras)]
    return found


def _line(top: Path, package: Distribution, number: str, warnings: list[str]) -> str:
    name, origin = canonicalize_name(package.name), json.loads(package.read_text("direct_url.json") or "{}")
    pin = f"{name}=={number}"
    if name != OURS and _is_from_an_index(name):
        return pin
    if name == OURS:
        own = (path for path in OUR_PACKAGE.rglob("*") if path.is_file() and "_bundled" not in path.parts)
        files = {path.relative_to(OUR_PACKAGE.parent).as_posix(): path for path in own}
    else:
        inside = (file for file in package.files or () if not re.search(r"^\.\.|\.dist-info$", file.parts[0]))
        files = {file.as_posix(): Path(str(file.locate())) for file in inside}
        if origin.get("dir_info", {}).get("editable") or any(file.endswith((".so", ".dylib")) for file in files):
            warnings.append(
                f"{name} was not installed from an index, and is editable or compiled, so the package cannot carry it. "
                f"Unless PyPI has {pin}, add its source to the package."
            )
            return pin
    return f"./{WHEELS}/{_wheel(top / WHEELS, package, files)}  # {name}=={package.version}"


def _wheel(folder: Path, package: Distribution, files: Mapping[str, Path]) -> str:
    """Put an installed package back into a wheel. Returns the file's name."""
    stem = f"{canonicalize_name(package.name).replace('-', '_')}-{package.version}"
    contents = {name: path.read_bytes() for name, path in sorted(files.items()) if "__pycache__" not in name}
    about = {name: package.read_text(name) for name in ("METADATA", "entry_points.txt", "licenses/LICENSE")}
    about["WHEEL"] = "Wheel-Version: 1.0\nGenerator: smm export\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    contents |= {f"{stem}.dist-info/{name}": text.encode() for name, text in about.items() if text}
    sums = {
        name: base64.urlsafe_b64encode(hashlib.sha256(each).digest()).rstrip(b"=") for name, each in contents.items()
    }
    record = [f"{name},sha256={sums[name].decode()},{len(each)}" for name, each in contents.items()]
    contents[f"{stem}.dist-info/RECORD"] = "\n".join([*record, f"{stem}.dist-info/RECORD,,", ""]).encode()
    folder.mkdir(exist_ok=True)
    with zipfile.ZipFile(file := folder / f"{stem}-py3-none-any.whl", "w") as wheel:
        for name, content in contents.items():
            (member := zipfile.ZipInfo(name)).external_attr = 0o100644 << 16
            wheel.writestr(member, content, zipfile.ZIP_DEFLATED)
    return file.name
