"""`smm init`: a project to start from. Nothing is ever overwritten."""

import json
import os
import re
from pathlib import Path

from estimation.commands.schema import spec_schema
from estimation.errors import InputError, suggestion
from estimation.spec.bundled import bundled, experiments

STARTER = Path(__file__).resolve().parents[1] / "starter"
SCHEMA, CLUSTER = Path("spec.schema.json"), Path("cluster.yaml")
MODELS = {  # how the starter's spec names its model in each other language
    "julia": "model.jl:moments",
    "r": "model.R:moments",
    "matlab": "moments.m",
    "fortran": "{command: [sh, start.sh], persistent: true}\ndata: [model.f90, smm.f90]  # what start.sh needs",
}


def schema_text() -> str:
    return json.dumps(spec_schema(), indent=2) + "\n"


def init(experiment: str | None, folder: Path, language: str | None = None) -> tuple[list[Path], Path]:
    """Returns the files that were written, and the spec to run, both from `folder`."""
    if experiment is None:
        files, spec = _starter(language or "python")
    elif language is not None:
        raise InputError(f"--language is for a new project, and '{experiment}' is a paper in Python. Give only one.")
    else:
        files, spec = _paper(experiment)
    # The user's own versions of these two serve as well.
    extras = {SCHEMA: schema_text().encode(), CLUSTER: files.pop(CLUSTER, None) or (STARTER / CLUSTER).read_bytes()}
    new = {name: content for name, content in (files | extras).items() if not os.path.lexists(folder / name)}
    if clashes := [name for name in files if name not in new and not _holds(folder / name, files[name])]:
        more = f" and {len(clashes) - 3} more" * (len(clashes) > 3)
        raise InputError(
            f"{', '.join(str(folder / name) for name in clashes[:3])}{more} would be overwritten, so nothing was "
            "written. Give --out another folder."
        )
    try:
        for name in new:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, content in new.items():
            with (folder / name).open("xb") as file:
                file.write(content)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be written: {error.strerror}. Give --out another folder.") from None
    return list(new), spec


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _files_in(folder: Path) -> list[Path]:
    def is_litter(path: Path) -> bool:
        return any(part in ("__pycache__", "runs") or part.startswith(".") for part in path.relative_to(folder).parts)

    return [path for path in sorted(folder.rglob("*")) if path.is_file() and not is_litter(path)]


def _starter(given: str) -> tuple[dict[Path, bytes], Path]:
    language, others, spec = given.lower().replace("octave", "matlab"), STARTER / "languages", Path("spec.yaml")
    if language not in (known := ["python", *MODELS]):
        raise InputError(f"--language {given}: there is no starter in that language. {suggestion(language, known)}")
    folders = [others / language, others] if language in MODELS else [STARTER]
    files = {Path(f.name): f.read_bytes() for folder in folders for f in _files_in(folder) if f.parent == folder}
    files[spec] = _wired(spec, files[spec].replace(b"MODEL", MODELS.get(language, "").encode()))
    return files, spec


def _paper(experiment: str) -> tuple[dict[Path, bytes], Path]:
    """A paper's experiments and model, and those of the papers that its specs refer to."""
    known, root = experiments(), bundled("experiments").parent
    if (name := experiment.strip("/").removesuffix("/spec")) not in known:
        raise InputError(f"There is no bundled experiment '{experiment}'. {suggestion(experiment, known)}")
    files: dict[Path, bytes] = {}
    specs, folders = set(known.values()), [known[name].parent]
    for folder in folders:  # which grows
        for file in _files_in(folder):
            place, content = file.relative_to(root), file.read_bytes()
            files[place] = _wired(place, content) if file in specs else content
            for reference in re.findall(r"\.\./(?:\.\./\w+/)?\w+", content.decode()) if file in specs else ():
                if (other := Path(os.path.normpath(folder / reference))) not in folders and other.is_dir():
                    folders.append(other)
    return files, known[name].relative_to(root)


def _wired(place: Path, spec: bytes) -> bytes:
    """The spec with the comment that points editors to the schema. Its first line stays its title."""
    title, _, rest = spec.partition(b"\n")
    path = "../" * len(place.parent.parts) + SCHEMA.name
    return b"\n".join([title, f"# yaml-language-server: $schema={path}".encode(), rest])
