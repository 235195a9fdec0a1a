"""Describes the installation of the Python that runs it: inventory.py LIBRARY...

It is sent by itself to Pythons of any age, so it uses the standard library alone, and its annotations are text.
"""

import hashlib
import json
import os
import sys
from importlib.util import find_spec

MARK = "smm-inventory "


def digest_of(package: str) -> str:
    """Of the package's sources. Two builds with one version number need not be the same."""
    digest = hashlib.sha256()
    for folder, folders, files in os.walk(package):
        folders[:] = sorted(name for name in folders if name not in ("_bundled", "__pycache__"))
        for name in sorted(name for name in files if name.endswith(".py") and not name.startswith(".")):
            with open(os.path.join(folder, name), "rb") as file:
                digest.update(name.encode() + b"\0" + file.read())
    return digest.hexdigest()


def versions(libraries: "list[str]") -> "dict[str, str | None]":
    from importlib.metadata import distributions

    return {name: next((found.version for found in distributions(name=name)), None) for name in libraries}


def main(libraries: "list[str]") -> None:
    sys.path[:] = filter(None, sys.path)  # the job does not look in its working directory
    found = find_spec("estimation")
    origin = found.origin if found and sys.version_info >= (3, 11) else None
    facts = {
        "python": sys.executable,
        "release": list(sys.version_info[:2]),
        "digest": origin and digest_of(os.path.dirname(origin)),
        "libraries": origin and versions(libraries),
    }
    print("\n" + MARK + json.dumps(facts))


if __name__ == "__main__":
    main(sys.argv[1:])
