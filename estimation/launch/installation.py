"""Compares the installation on a login node or in a container with this one, and packs this one for it."""

import base64
import hashlib
import io
import json
import shlex
import zipfile
from dataclasses import dataclass
from importlib.metadata import distribution, version
from pathlib import Path

from estimation.launch import inventory
from estimation.launch.launcher import say
from estimation.launch.programs import last_lines
from estimation.launch.transfer import libraries
from estimation.model.fingerprint import OUR_PACKAGE
from estimation.spec.bundled import bundled

OLDEST_PYTHON = [3, 11]
NUMERICAL = ("numpy", "scipy", "numba", "optuna", "cmaes")


@dataclass(frozen=True)
class Installation:
    python: str  # empty if none could be run
    fault: str  # the end of a sentence, or nothing if it is fit
    takes_it: bool  # whether that Python is one that the package can be installed in


def question(python: str) -> str:
    """The shell line whose output `judged` reads. `python` is shell text."""
    source = Path(inventory.__file__).read_text(encoding="utf-8")
    return f"({python} -c {shlex.join([source, 'ray', *libraries()])}) 2>&1 </dev/null || true"


def judged(answer: str, where: str) -> Installation:
    """Other versions of the numerical libraries are only warned of."""
    _, is_told, told = answer.rpartition(f"\n{inventory.MARK}")
    if not is_told:
        return Installation("", f"runs no Python:\n{last_lines(answer, 5)}", False)
    facts = json.loads(told.partition("\n")[0])
    python, there = facts["python"], facts["libraries"]
    if facts["release"] < OLDEST_PYTHON:
        return Installation(python, "has Python {}.{}, and 3.11 or later is needed.".format(*facts["release"]), False)
    if facts["digest"] is None:
        return Installation(python, f"has no smm-cluster in {python}.", True)
    if facts["digest"] != inventory.digest_of(str(OUR_PACKAGE)):
        return Installation(python, f"has a different smm-cluster from this machine's, in {python}.", True)
    if missing := [name for name, found in there.items() if found is None]:
        return Installation(python, f"lacks {', '.join(missing)} in {python}.", True)
    if other := [f"{name} {there[name]} (here {version(name)})" for name in NUMERICAL if there[name] != version(name)]:
        say(f"Warning: {where} has {', '.join(other)}. The last digits of a result may differ from those here.")
    return Installation(python, "", True)


def wheel() -> tuple[str, bytes]:
    """The name and content of a wheel of the package as it is here, so that no index need hold it."""
    installed = distribution("smm-cluster")
    stem = f"smm_cluster-{installed.version}"
    folders = {"estimation": OUR_PACKAGE} | {
        f"estimation/_bundled/{name}": bundled(name) for name in ("models", "experiments", "cluster")
    }
    files = {
        f"{prefix}/{path.relative_to(folder).as_posix()}": path.read_bytes()
        for prefix, folder in folders.items()
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not {"__pycache__", "runs"}.intersection(path.relative_to(folder).parts)
    }
    for name in ("METADATA", "entry_points.txt"):
        files[f"{stem}.dist-info/{name}"] = (installed.read_text(name) or "").encode()
    files[f"{stem}.dist-info/WHEEL"] = b"Wheel-Version: 1.0\nGenerator: smm\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    record = "".join(f'"{name}",sha256={_hash(content)},{len(content)}\n' for name, content in files.items())
    files[f"{stem}.dist-info/RECORD"] = f"{record}{stem}.dist-info/RECORD,,\n".encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return f"{stem}-py3-none-any.whl", buffer.getvalue()


def _hash(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
