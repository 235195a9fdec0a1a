"""A spec as it was written: plain data that remembers the file and line of every key."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, events
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from estimation.errors import InputError
from estimation.limits import MAX_SPEC_BYTES, MAX_SPEC_DEPTH, MAX_SPEC_NODES
from estimation.spec.yaml_slips import explained
from estimation.tables import decode

Keys = tuple[str | int, ...]

MERGED_BLOCKS = ("options", "parameters", "search", "evaluation", "inference")
FILE_KEYS = (["targets"], ["covariance"], ["weighting"], ["inference", "first_step"])  # each takes `{file: ...}`


@dataclass
class Document:
    data: dict[str, Any]
    folder: Path  # paths are relative to it
    source: str = ""  # the file, as the user named it; empty for keywords in Python
    lines: dict[Keys, int] = field(default_factory=dict)
    overridden: dict[Keys, str] = field(default_factory=dict)  # keys that a flag or keyword set, and its words
    elsewhere: dict[Keys, str] = field(default_factory=dict)  # keys that a table gave, and their places in it
    target_changes: dict[str, Any] = field(default_factory=dict)  # to single rows of a table that is not inline
    parameter_changes: list[Callable[[], None]] = field(default_factory=list)  # that wait for their table to be read
    code: Path | None = None  # for a frozen spec: the folder to read in place of its own copy of the code
    files: list[Path] = field(default_factory=list)  # the spec's own, and the tables that have been read for it
    notes: list[str] = field(default_factory=list)  # on how those tables were understood

    def place(self, *keys: str | int) -> str:
        """Where a key was given, for a message: 'spec.yaml, line 7'."""
        for end in range(len(keys), 0, -1):
            if keys[:end] in self.overridden:
                return self.overridden[keys[:end]]
        for end in range(len(keys), 0, -1):
            if keys[:end] in self.elsewhere:
                return self.elsewhere[keys[:end]]
            if keys[:end] in self.lines:
                return f"{self.source}, line {self.lines[keys[:end]]}"
        return self.source or (f"The argument `{keys[0]}`" if keys else "The arguments")

    @contextmanager
    def at(self, *keys: str | int) -> Iterator[None]:
        """Put this key's place before the message of an InputError."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place(*keys)}: {'.'.join(map(str, keys))}: {error}") from None

    def folder_for(self, key: str, given: Any) -> Path:
        """A path typed in a flag or keyword may also be relative to where the user is."""
        is_path = isinstance(given, str | os.PathLike)
        is_typed = (key,) in self.overridden or (key, "file") in self.overridden
        if is_path and is_typed and os.path.exists(os.fspath(given).rsplit(":", 1)[0]):
            return Path.cwd()
        return self.folder

    def path(self, key: str, given: str | os.PathLike[str]) -> Path:
        return Path(os.path.abspath(self.folder_for(key, given) / os.path.expanduser(self.located(given))))

    def typed_files(self, value: Any, keys: Keys, workdir: Path | None) -> Any:
        """Options in which a file that was typed in a flag or keyword has the path that the model finds it by.

        That is absolute if the model has no `workdir`, as a program in its scratch directory has not.
        A word without a dot or a slash is left alone: it may be a choice that a file happens to be called too.
        """
        if type(value) is dict:
            return {key: self.typed_files(item, (*keys, key), workdir) for key, item in value.items()}
        if type(value) is list:
            return [self.typed_files(item, keys, workdir) for item in value]
        is_typed = self.source and any(keys[:end] in self.overridden for end in range(1, len(keys) + 1))
        is_path = isinstance(value, str | Path) and re.search(r"[./]", str(value))
        if not (is_typed and is_path and os.path.isfile(value)) or os.path.isabs(value):
            return value
        if _is_same_file((workdir or self.folder) / value, value):
            return value
        if workdir and _is_same_file(workdir / (relative := os.path.relpath(value, workdir)), value):
            return type(value)(relative)  # it survives a move, but a link on the way can spoil it
        return type(value)(os.path.abspath(value))

    def located(self, given: Any) -> Any:
        """A frozen spec's path into the run's copy of the code, redirected to `code`."""
        match = re.fullmatch(r"(?:\.\./)*code(/.*)?", given) if self.code and isinstance(given, str) else None
        return f"{self.code}{match[1] or ''}" if match else given

    @property
    def _has_parameter_table(self) -> bool:
        return isinstance(self.data.get("parameters"), str | os.PathLike)

    def update(self, keywords: Mapping[str, Any]) -> None:
        """Lay Python keywords over the spec. Settings merge by name; tables and the rest are replaced."""
        for key, value in keywords.items():
            words = f"The argument `{key}`"
            if key == "parameters" and isinstance(value, Mapping) and self._has_parameter_table:
                self.parameter_changes.append(partial(self.update, {key: value}))
            elif key in MERGED_BLOCKS and isinstance(value, Mapping) and isinstance(self.data.get(key), Mapping):
                self.data[key] = {**self.data[key], **value}
                self.overridden.update({(key, name): words for name in value})
            else:
                self.data[key], self.overridden[key,] = value, words

    def set(self, dotted: str, value: Any) -> None:
        """Set one value by its dotted key, as in search.method."""
        words, keys = f"--set {dotted}", dotted.split(".")
        if not all(keys):
            raise InputError(f"{words}: the key is empty in part. Write it as in search.method=optuna.")
        if keys[0] == "parameters" and len(keys) > 1 and self._has_parameter_table:
            self.parameter_changes.append(partial(self.set, dotted, value))
            return
        if keys[0] == "targets" and len(keys) > 1:
            if not _is_about_the_file(keys[1:], value, self.data.get("targets")):
                self.target_changes[".".join(keys[1:])] = value
                return
            if keys[1] == "file" and not is_file_block(self.data.get("targets")):
                self.data["targets"] = {}
        block, path = self.data, []
        while len(keys) > 1 and ".".join(keys) not in block:
            # A name may have dots of its own, so take the longest one that exists.
            end = next((i for i in range(len(keys) - 1, 1, -1) if ".".join(keys[:i]) in block), 1)
            key, keys = ".".join(keys[:end]), keys[end:]
            path.append(key)
            if key not in block:
                self.overridden[tuple(path)] = words
            block[key] = _as_block(path, block.get(key))
            block = block[key]
        block[".".join(keys)] = value
        self.overridden[(*path, ".".join(keys))] = words


def is_file_block(value: Any) -> bool:
    """Whether this is `{file: ...}`, and not the numbers of moments of which one is called 'file'."""
    return isinstance(value, Mapping) and isinstance(value.get("file"), str | os.PathLike)


def _is_about_the_file(keys: list[str], value: Any, targets: Any) -> bool:
    """Whether `--set targets.KEYS=VALUE` says how to read a file, and does not change a target of that name."""
    if keys == ["file"]:
        return isinstance(value, str | os.PathLike)
    file = targets["file"] if is_file_block(targets) else targets
    if not isinstance(file, str | os.PathLike):
        return False
    if keys == ["sheet"] and type(value) is int:
        return Path(file).suffix.lower() in (".xlsx", ".xlsm")
    if keys[0] == "columns":
        cells = [value] if len(keys) > 1 else list(value.values()) if isinstance(value, Mapping) else [0.0]
        return not any(isinstance(cell, float) for cell in cells)
    return keys in (["sheet"], ["variable"]) and isinstance(value, str)


def _is_same_file(one: Path, other: str | Path) -> bool:
    return one.is_file() and one.samefile(other)


def assignments(words: Iterable[str], flag: str = "--set") -> dict[str, Any]:
    """KEY=VALUE words as a dict. Values are read as YAML."""
    values = {}
    for word in words:
        key, equals, value = str(word).partition("=")
        if not (equals and key.strip() and value.strip()):
            example = "search.method=optuna" if flag == "--set" else "beta=0.96"
            raise InputError(f"{flag} {word}: write a name and a value with = between them, as in {example}.")
        values[key.strip()] = parse_yaml(value, f"{flag} {word}")[0]
    return values


def _as_block(path: list[str], value: Any) -> dict[str, Any]:
    """A copy of a block, with a short form written out."""
    if isinstance(value, Mapping):
        return dict(value)
    if path[0] == "parameters" and isinstance(value, list | tuple):
        return {"bounds": value}
    if isinstance(value, str | os.PathLike) and (path in FILE_KEYS or path[:-1] == ["sweep", "tables"]):
        return {"file": value}
    return {"method": value} if path == ["search"] and value is not None else {}


def read_document(path: Path) -> Document:
    source = os.fspath(path)
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SPEC_BYTES + 1)
    except OSError as error:
        raise InputError(f"The spec {source} cannot be read: {error.strerror}.") from None
    if len(raw) > MAX_SPEC_BYTES:
        raise InputError(f"{source} is over {MAX_SPEC_BYTES:,} bytes, the limit for a spec. Put its tables in files.")
    data, lines = parse_yaml(decode(raw, source), source)
    if not isinstance(data, dict):
        raise InputError(f"{source} is not a spec. It needs at least the keys model, parameters and targets.")
    path = Path(os.path.abspath(path))
    return Document(data, path.parent, source, lines, files=[path])


def parse_yaml(text: str, source: str) -> tuple[Any, dict[Keys, int]]:
    """YAML 1.2 as plain data with text for keys, and the line of each key. No tag can make it run anything."""
    try:
        depth = 0
        for event in YAML(typ="safe", pure=True).parse(text):  # composing recurses, so measure the depth first
            depth += isinstance(event, events.CollectionStartEvent) - isinstance(event, events.CollectionEndEvent)
            if depth > MAX_SPEC_DEPTH:
                raise InputError(f"{source}, line {event.start_mark.line + 1}: {_TOO_DEEP}")
        yaml = YAML(typ="safe", pure=True)
        root = yaml.compose(text)
        reader = _Reader(yaml, source)
        return (None if root is None else reader.value(root, ())), reader.lines
    except YAMLError as error:
        raise InputError(explained(error, text, source)) from None


_TOO_DEEP = f"the spec is nested more than {MAX_SPEC_DEPTH} deep, which is the limit. Flatten it."


class _Reader:
    def __init__(self, yaml: YAML, source: str) -> None:
        self._yaml, self._source, self._count = yaml, source, 0
        self.lines: dict[Keys, int] = {}

    def _refuse(self, node: Node, problem: str) -> InputError:
        return InputError(f"{self._source}, line {node.start_mark.line + 1}: {problem}")

    def value(self, node: Node, keys: Keys, depth: int = 0) -> Any:
        self._count += 1
        if self._count > MAX_SPEC_NODES:
            problem = f"with its aliases written out, the spec is past the limit of {MAX_SPEC_NODES:,} values."
            raise self._refuse(node, f"{problem} Put its tables in files.")
        if depth > MAX_SPEC_DEPTH:
            raise self._refuse(node, _TOO_DEEP)
        kind = str(node.tag).removeprefix("tag:yaml.org,2002:")
        if isinstance(node, MappingNode) and kind == "map":
            return self._mapping(node, keys, depth)
        if isinstance(node, SequenceNode) and kind == "seq":
            self.lines.update({(*keys, i): item.start_mark.line + 1 for i, item in enumerate(node.value)})
            return [self.value(item, (*keys, i), depth + 1) for i, item in enumerate(node.value)]
        if isinstance(node, ScalarNode) and kind in ("str", "timestamp", "value"):
            return node.value
        if isinstance(node, ScalarNode) and kind in ("int", "float", "bool", "null"):
            try:
                return self._yaml.constructor.construct_object(node)
            except (ValueError, KeyError, IndexError):
                raise self._refuse(
                    node, f"'{node.value[:40]}' cannot be read as {kind}. Quote it if it is text."
                ) from None
        raise self._refuse(node, f"the YAML tag '{kind}' is not allowed. A spec holds numbers, text, lists and keys.")

    def _mapping(self, node: MappingNode, keys: Keys, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, ScalarNode):
                raise self._refuse(key, "a key must be a plain name. Put it in quotes.")
            if key.value == "<<":
                for block in reversed(item.value if isinstance(item, SequenceNode) else [item]):
                    if not isinstance(block, MappingNode):
                        raise self._refuse(key, "`<<` takes an alias of a block of keys.")
                    merged.update(self.value(block, keys, depth + 1))
                continue
            name = self.value(key, keys, depth) if "options" in keys[:-1] else key.value
            if name in own:
                first = self.lines[*keys, name]
                raise self._refuse(key, f"'{key.value}' is given twice (first on line {first}). Keep one.")
            self.lines[*keys, name] = key.start_mark.line + 1
            own[name] = self.value(item, (*keys, name), depth + 1)
        return merged | own
