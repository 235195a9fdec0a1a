"""Finds the example models, experiments and cluster configs, in a checkout or in an installed wheel."""

import os
from pathlib import Path

from estimation.errors import InputError, suggestion


def bundled(folder: str) -> Path:
    """The folder 'models', 'experiments' or 'cluster'."""
    package = Path(__file__).resolve().parents[1]
    return (package / "_bundled" if (package / "_bundled").is_dir() else package.parent) / folder


def experiments() -> dict[str, Path]:
    """Every bundled spec, by the name that commands accept: 'employment', 'foreclosures/downturn'."""
    specs = [path for path in bundled("experiments").glob("*/*.yaml") if not _is_cluster_config(path)]
    names = {path.parent.name + ("" if path.stem == "spec" else f"/{path.stem}"): path for path in specs}
    return dict(sorted(names.items()))


def _is_cluster_config(path: Path) -> bool:
    return any(line.startswith("kind:") for line in path.read_text(encoding="utf-8").splitlines())


def find_spec(given: str | os.PathLike[str]) -> Path:
    """A spec file, a folder with a spec.yaml, or else a bundled experiment."""
    path = Path(os.path.expanduser(given))
    if path.suffix in (".py", ".ipynb"):
        raise InputError(
            f"{given} is not a spec. Give the YAML file that names the model, its parameters and its targets. "
            "`smm init --out example` writes one to copy."
        )
    for candidate in (path, path / "spec.yaml"):
        if os.path.isfile(candidate):
            return candidate
    known = experiments()
    name = path.as_posix().removesuffix("/spec")
    if name in known:
        return known[name]
    folder = path if os.path.isdir(path) else path.parent
    nearby = [str(spec) for pattern in ("*.yaml", "*.yml") for spec in sorted(folder.glob(pattern))]
    if folder == path and nearby:
        raise InputError(f"The folder {given} has no spec.yaml. Name the spec: {', '.join(nearby[:12])}.")
    raise InputError(f"There is no spec or bundled experiment '{given}'. {suggestion(name, [*nearby, *known])}")
