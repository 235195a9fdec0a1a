"""Where a model's code is, which files it consists of, and what it accepts. Nothing is imported here."""

import ast
import importlib.util
import os
import re
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from estimation.errors import InputError, suggestion
from estimation.model.fingerprint import digest, file_digest, is_library

if TYPE_CHECKING:
    from estimation.model.protocol import Model

LIVE = "<in Python>"  # stands in a frozen spec for what a file cannot hold
LANGUAGES = {".jl": "julia", ".R": "r", ".r": "r", ".m": "matlab"}  # kinds of model, by their files' suffixes
COMMAND_KEYS = ("command", "persistent")


@dataclass(frozen=True, eq=False)
class ModelSource:
    """Plain data, which can be sent to a worker. What is done with it depends on its kind, and is `model`'s to say."""

    kind: str  # a key of `kinds.KINDS`
    workdir: Path  # the model runs here, so its relative paths are relative to the spec
    path: Path | None = None  # the file or package folder
    root: Path | None = None  # the folder that it is imported from
    module: str = ""
    attribute: str = ""
    command: tuple[str, ...] = ()
    function: Any = None  # a live function or class
    files: Mapping[str, Path] = field(default_factory=dict)  # code and data, by names that survive a move
    named: frozenset[str] = frozenset()  # those of the files that are only named, as by an option: data, or else a log
    folders: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # declared as data, with their contents
    keywords: frozenset[str] | None = None  # the options that it takes; None for any

    @property
    def model(self) -> "Model":
        from estimation.model.kinds import KINDS  # not above, as the kinds import this module

        return KINDS[self.kind](self)

    @property
    def label(self) -> str:
        return self.model.label

    @property
    def is_live(self) -> bool:
        return self.model.is_live

    @cached_property
    def digests(self) -> dict[str, str]:
        """What the moments depend on, piece by piece, so that a change can be named."""
        digests = {f"file {name}": file_digest(path) for name, path in sorted(self.files.items())}
        digests |= {f"folder {name}": digest(listing) for name, listing in self.folders.items()}
        return digests | self.model.entry_digests()

    def accepted(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in options.items() if self.keywords is None or name in self.keywords}

    def with_options(self, options: Any) -> "ModelSource":
        """This source with the files that are named anywhere in these options."""
        fuller = self.including(existing_files(options, self.workdir))
        return replace(fuller, named=frozenset(fuller.files.keys() - self.files.keys()))

    def including(self, files: Mapping[str, Path]) -> "ModelSource":
        known = set(self.files.values())
        new = {name: path for name, path in files.items() if path not in known}
        return replace(self, files={**self.files, **new}) if new else self


def find_model(given: Any, folder: Path, workdir: Path, default: str = "moments") -> ModelSource:
    """The model that a spec names, with paths taken from `folder`."""
    if isinstance(given, Mapping):
        return _command(given, workdir)
    if callable(given):
        return ModelSource("object", workdir, function=given)
    if not isinstance(given, str | os.PathLike):
        raise InputError("write it as my_model.py:moments, or as {command: [program, argument]}.")
    target, attribute = split_reference(os.fspath(given))
    path = Path(os.path.abspath(folder / os.path.expanduser(target)))
    if path.is_dir() or (path.suffix == ".py" and path.is_file()):
        return _by_path(path, attribute or default, workdir)
    if path.is_file() and path.suffix in LANGUAGES:
        return _in_another_language(path, attribute, default, workdir)
    if path.is_file():
        raise InputError(
            f"'{target}' is not a file of Python, Julia, R or MATLAB. Another program is written "
            "{command: [program, file]}."
        )
    suffixes = (".py", *LANGUAGES)
    if path.suffix != ".py" and all(part.isidentifier() for part in target.split(".")):
        if beside := _module_file(folder, target):
            return _by_path(beside.parent if beside.stem == "__init__" else beside, attribute or default, workdir)
        if source := _installed(target, attribute or default, workdir):
            return source
    nearby = [p.name for p in sorted(path.parent.glob("*")) if p.suffix in suffixes or (p / "__init__.py").is_file()]
    hint = suggestion(path.name, nearby) if nearby else "Paths are relative to the spec."
    raise InputError(f"there is no file, folder or installed module '{target}' (looked in {path.parent}). {hint}")


def split_reference(text: str) -> tuple[str, str]:
    """'model.py:moments' as its two parts. The second is empty if the text has none."""
    match = re.fullmatch(r"(.+):([^\W\d][\w.]*!?)", text.strip())
    return (match[1], match[2]) if match else (text.strip(), "")


def _by_path(path: Path, attribute: str, workdir: Path) -> ModelSource:
    if path.is_dir() and not (path / "__init__.py").is_file():
        raise InputError(
            f"the folder {path} has no __init__.py. Add one, or name a file in it, as in model.py:moments."
        )
    root, parts = path.parent, [re.sub(r"\W", "_", path.stem if path.is_file() else path.name)]
    if path.name == "__init__.py":
        return _by_path(root, attribute, workdir)
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root, parts = root.parent, [root.name, *parts]
    top = root / path.relative_to(root).parts[0]
    files = _imported_files([top] if top.is_file() else _package_files(top), [root, path.parent])
    names = {file.relative_to(root).as_posix(): file for file in files}
    return ModelSource("file", workdir, path, root, ".".join(parts), attribute, files=names)


def _in_another_language(path: Path, attribute: str, default: str, workdir: Path) -> ModelSource:
    if (kind := LANGUAGES[path.suffix]) == "matlab":
        if attribute not in ("", path.stem):
            raise InputError(f"MATLAB calls a function by its file's name. Put '{attribute}' in {attribute}.m.")
        attribute = path.stem
    return ModelSource(
        kind, workdir, path, attribute=attribute or default, files={os.path.relpath(path, workdir): path}
    )


def _installed(module: str, attribute: str, workdir: Path) -> ModelSource | None:
    try:
        spec = importlib.util.find_spec(module.split(".")[0])
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    tops = [Path(folder) for folder in spec.submodule_search_locations or ()] or [Path(spec.origin or "")]
    root = tops[0].parent
    files = [file for top in tops for file in (_package_files(top) if top.is_dir() else [top]) if file.is_file()]
    if not is_library(root):
        files = _imported_files(files, [root])
    names = {Path(os.path.relpath(file, root)).as_posix(): file for file in files}
    return ModelSource("installed", workdir, tops[0], root, module, attribute, files=names)


def _command(given: Mapping[str, Any], workdir: Path) -> ModelSource:
    words = given.get("command")
    if unknown := [str(key) for key in given if key not in COMMAND_KEYS and words is not None]:
        raise InputError(f"a program has no key '{unknown[0]}'. {suggestion(unknown[0], COMMAND_KEYS)}")
    if not isinstance(is_persistent := given.get("persistent", False), bool):
        raise InputError(f"`persistent` is true or false, and not {is_persistent!r}.")
    if not isinstance(words, list | tuple) or not words:
        raise InputError("a program is written as a list of words, as in {command: [julia, model.jl]}. No shell runs.")
    command = tuple(map(str, words))
    files = existing_files(command, workdir)
    program = files.get(command[0])
    if program is None and shutil.which(command[0]) is None:
        raise InputError(f"there is no program '{command[0]}' in {workdir} or on the PATH. Build or load it first.")
    if program is not None and not os.access(program, os.X_OK):
        raise InputError(f"'{command[0]}' is not executable. Put its interpreter first in the list, or chmod +x it.")
    return ModelSource("persistent" if is_persistent else "command", workdir, command=command, files=files)


def named_paths(value: Any, folder: Path) -> dict[str, str]:
    """Each text in a nest of lists and mappings, and the absolute path that it would be."""
    if isinstance(value, str | os.PathLike):
        return {os.fspath(value): os.path.abspath(os.path.join(folder, value))}
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return {name: path for item in items for name, path in named_paths(item, folder).items()}


def existing_files(value: Any, folder: Path) -> dict[str, Path]:
    return {name: Path(path) for name, path in named_paths(value, folder).items() if os.path.isfile(path)}


def _package_files(folder: Path) -> list[Path]:
    """The modules of a package and its sub-packages. Other folders in it, such as runs, are not its code."""
    inner = (file for init in sorted(folder.glob("*/__init__.py")) for file in _package_files(init.parent))
    return [*sorted(folder.glob("*.py")), *inner]


def _module_file(root: Path, module: str) -> Path | None:
    stem = root.joinpath(*module.split("."))
    return next((file for file in (stem / "__init__.py", stem.with_name(stem.name + ".py")) if file.is_file()), None)


def _imported_files(first: Iterable[Path], roots: Sequence[Path]) -> list[Path]:
    """These files and all that they import from the roots, even inside functions."""
    found, waiting = set(), list(first)
    while waiting:
        file = waiting.pop()
        if file in found:
            continue
        found.add(file)
        for module in _imports(file):
            if module.split(".")[0] in (*sys.stdlib_module_names, "estimation"):
                continue
            if imported := next(filter(None, (_module_file(root, module) for root in roots)), None):
                waiting += _package_files(imported.parent) if imported.stem == "__init__" else [imported]
    return sorted(found)


def _imports(file: Path) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError):  # importing it reports this, with the line
        return set()
    names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {".".join(parts[:end]) for parts in (name.split(".") for name in names) for end in range(1, len(parts) + 1)}
