"""The files that code in another language mentions: what it includes, the functions that it calls, and its data.

What such a model opens cannot be watched, so its text is read. A file too many costs little, and one too few lets an
edit go unnoticed, so every text in quotes that names a file counts.
"""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

LONGEST_JOIN = 5  # parts of a path, as in joinpath("data", "raw", "wages.csv")
MOST_FOLDERS = 2000
NOT_CODE = ("provenance.json", "pyvenv.cfg", "conda-meta")  # these mark runs and Python environments


@dataclass(frozen=True)
class Syntax:
    suffixes: tuple[str, ...]
    text: str  # patterns
    comment: str
    has_search_path: bool = False  # a name stands for the file that is called so


JULIA = Syntax((".jl",), r'"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'', r"#=(?s:.*?)=#|#.*")
R = Syntax((".R", ".r"), r'"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])*\'', r"#.*")
MATLAB = Syntax((".m",), r"""(?<![\w)\]}.'])'(?:''|[^'\n])*'|"[^"\n]*\"""", r"[%#].*", has_search_path=True)
BY_NAME = re.compile(r"\.(m|p|mat|oct|mex\w*)")


def mentioned_files(first: Iterable[Path], workdir: Path, syntax: Syntax) -> set[Path]:
    """These files, and all that they lead to."""
    found, read = set(first), set[Path]()
    words: set[str] = set()
    folders = {workdir}
    while waiting := [file for file in found - read if file.suffix in syntax.suffixes]:
        for file in waiting:
            read.add(file)
            code = re.sub(f"({syntax.text})|{syntax.comment}", r"\1", file.read_text("utf-8", "replace"))
            paths = {
                Path(os.path.normpath(base / name)) for name in _names(code, syntax) for base in (file.parent, workdir)
            }
            found.update(filter(os.path.isfile, paths))
            if syntax.has_search_path:
                words.update(re.findall(r"\w+", code))
                found.update(filter(os.path.isfile, (Path(f"{path}.{end}") for path in paths for end in ("m", "mat"))))
                folders.add(file.parent)
                folders.update(filter(os.path.isdir, paths if "addpath" in code else ()))
        if syntax.has_search_path:
            found.update(_called(folders, words))
    return found


def _names(code: str, syntax: Syntax) -> Iterator[str]:
    """Each text, alone and joined to those that follow it after commas. One that is opened for writing is no input."""
    for run in re.finditer(rf"(?:{syntax.text})(?:\s*,\s*(?:{syntax.text}))*", code):
        parts = [text[1:-1] for text in re.findall(syntax.text, run[0])]
        if len(parts) > 1 and re.fullmatch(r"[wa][bt+]*", parts[-1]):
            continue
        for start in range(len(parts)):
            for end in range(start + 1, min(start + LONGEST_JOIN, len(parts)) + 1):
                name = "/".join(parts[start:end])
                if name.strip("/") and len(name) < 1000 and "\0" not in name:
                    if name.endswith(syntax.suffixes):
                        yield name
                    yield re.sub(r"^(\$\(.*?\)|\$\w+)?/+", "", name)  # what follows the name of a folder


def _called(folders: set[Path], words: set[str]) -> Iterator[Path]:
    """The files on MATLAB's path whose names are among the words. A class's methods all belong to it."""
    waiting, seen = sorted(folders), set(folders)
    while waiting and len(seen) < MOST_FOLDERS:
        folder = waiting.pop()
        for entry in sorted(folder.iterdir()) if os.access(folder, os.R_OK | os.X_OK) else ():
            if BY_NAME.fullmatch(entry.suffix) and entry.is_file():
                if entry.stem in words or folder.name.startswith("@"):
                    yield entry
            elif entry not in seen and _is_searched(entry, words):
                seen.add(entry)
                waiting.append(entry)


def _is_searched(folder: Path, words: set[str]) -> bool:
    if folder.name.startswith(".") or not folder.is_dir() or any(os.path.exists(folder / name) for name in NOT_CODE):
        return False
    if folder.name.startswith(("+", "@")):
        return folder.name[1:] in words
    return folder.name == "private" or ("genpath" in words and not folder.is_symlink())
