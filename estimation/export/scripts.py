"""What can be told from the text of a user's Python file: what it imports, what data it names, what it defines."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CALLS = ("estimate", "run", "sweep", "tabulate", "evaluate", "load")  # ours, which an import must not make again
DATA = [
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".xlsx",
    ".xls",
    ".dta",
    ".mat",
    ".npy",
    ".npz",
    ".parquet",
    ".feather",
    ".h5",
    ".json",
    ".yaml",
    ".toml",
    ".pkl",
    ".gz",
]


def _nodes(file: Path) -> Iterator[ast.AST]:
    with suppress(SyntaxError, ValueError):
        yield from ast.walk(ast.parse(file.read_bytes()))


def imports_of(file: Path) -> set[str]:
    """By their top-level names."""
    names = set()
    for node in _nodes(file):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module)
    return {name.partition(".")[0] for name in names}


def data_named_in(file: Path) -> set[str]:
    """A script reads its data before it calls us, when nothing is watching."""

    def text(node: ast.AST) -> str:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):  # folder / "data" / "panel.csv"
            return "/".join(filter(None, [text(node.left), text(node.right)]))
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("join", "Path")):
            return "/".join(filter(None, map(text, node.args)))
        return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""

    return {name for name in map(text, _nodes(file)) if name.lower().endswith(tuple(DATA)) and len(name) < 250}


def definitions(script: str, name: str, line: int) -> str | None:
    """The script up to the line that began the estimation, as a module to import. None if it is one as it stands."""
    tree = ast.parse(script)
    before = [each for each in tree.body if (each.end_lineno or 0) < line]
    at = tree.body[len(before)] if len(before) < len(tree.body) else None
    if isinstance(at, ast.If) and "__name__" in _names(at.test):
        if not (guarded := [each for each in at.body if (each.end_lineno or 0) < line]):
            return None
        before += guarded
    calls = _our_calls(tree)
    kept, lost = [], set[str]()
    for statement in before:
        runs_us = any(isinstance(node, ast.Call) and ast.unparse(node.func) in calls for node in ast.walk(statement))
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            calls |= {statement.name} if runs_us else set()
        elif runs_us or lost & _names(statement, ast.Load):  # an earlier estimation, or what was made of it
            lost |= _names(statement, ast.Store)
            continue
        lost -= _names(statement, ast.Store) if isinstance(statement, ast.Assign) else set()
        kept.append(statement)
    heading = f"# Written by `smm export`: what {name} does before it begins the estimation, at its line {line}."
    return f"{heading}\n{ast.unparse(ast.Module(kept, []))}\n"


def _our_calls(tree: ast.Module) -> set[str]:
    calls = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            calls |= {f"{a.asname or a.name}.{call}" for a in node.names if a.name == "estimation" for call in CALLS}
        elif isinstance(node, ast.ImportFrom) and node.module == "estimation":
            calls |= {a.asname or call for a in node.names for call in CALLS if a.name in (call, "*")}
    return calls


def _names(node: ast.AST, use: type = ast.expr_context) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name) and isinstance(each.ctx, use)}
