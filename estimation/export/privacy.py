"""Keeps secrets, and the paths of the author's machine, out of a package. The author is told of each change."""

import os
import re
import sys
from collections.abc import Iterable, Mapping
from itertools import takewhile
from operator import eq
from pathlib import Path
from typing import Any

from estimation.export.layout import Layout

REMOVED = "REMOVED"
LARGEST_SEARCHED = 20 * 2**20  # bytes of a file that is searched for more than the exact secrets and folders

_SECRET_WORD = r"(?:token|passw(?:or)?d|secret|credentials?|(?:api|access|secret|private)[_-]?key)"
_SECRET_NAME = re.compile(rf"(?i){_SECRET_WORD}$")
_QUOTED = r"(?:[rbu]?(?:\"{3}|'{3}|[\"']))([^\"'\s][^\"'\n]{3,})[\"']"
_SECRETS = re.compile(  # the one group that matches is what goes
    rf"(?i:{_SECRET_WORD})[\"']?\]?\s{{0,3}}(?::\s?str\s?)?(?:=|:|<-)\s{{0,3}}{_QUOTED}"
    rf"|(?:(?:environ\.\w+|[gs]etenv|putenv)\([\"']|[\"']--)[\w-]*(?i:{_SECRET_WORD})[\"'],\s{{0,3}}(?![\"']-){_QUOTED}"
    rf"|(?i:{_SECRET_WORD})(?:=|: )(?=[\w+/=-]*\d)([\w+/=-]{{8,}})(?=[ \t\r]*$|[ \t]+#|[;&\"'])"
    rf"|--[\w-]*(?i:{_SECRET_WORD})[ =](?=[\w+/=.-]*\d)(\w[\w+/=.-]{{7,}})"
    r"|://([^/\s:@\"']*:[^/\s\"']+|[\w-]{20,})@"
    r"|Bearer ([\w.+/=-]{16,})"
    r"|\b((?:gh[pousr]_|github_pat_|glpat-|hf_|sk-|xox[bpa]-|dapi)[\w-]{20,}|AKIA[A-Z0-9]{16})"
    r"|(-----BEGIN [A-Z ]*PRIVATE KEY-----[\s\S]*?-----END [A-Z ]*PRIVATE KEY-----)",
    re.MULTILINE,
)
_SETTINGS_FILES = (".yaml", ".yml", ".ini", ".cfg", ".conf", ".sh")  # where text needs no quotes
_BARE_SECRETS = re.compile(
    rf"(?im)^[ \t]*(?:export )?[\w.-]*{_SECRET_WORD}[ \t]*[:=][ \t]*([^\s\"'`#\[]\S{{5,}})(?=[ \t\r]*$|[ \t]+#)"
)
_SECRET_FILE = re.compile(
    rf"(?i)\.env(\..*)?|.*\.(env|pem|key|token|p12)|\.netrc|\.pgpass|\.pypirc|id_(rsa|ecdsa|ed25519)"
    rf"|(.*[_.-])?{_SECRET_WORD}s?(\.(txt|json|ya?ml|toml|ini|cfg))?"
)
_HOMES = (r"/(?:home|Users|scratch|gpfs|lustre|mnt|nfs|Volumes)/[a-zA-Z][\w.-]*", r"[A-Z]:[\\/]+Users[\\/]+[\w.-]+")
_REST = r"(?:[/\\]+[^\s\"'`,;:()<>|/\\]+)*/?"
_START = r"(?<![\w./+)\]-])"
_SPACED = r"(?:(?: [^\s\"'`/\\-][^\s\"'`]*)+(?=[\"']))?"  # the rest of a path in quotes, after a space
_ON_ANY_MACHINE = re.compile(r"/(usr|bin|opt|etc|dev|proc|tmp)/|/[^/]*$")
_ANY_PATH = re.compile(rf"{_START}/[\w.-]+/[^\s\"'`,;:()<>|/]+{_REST}|(?<=File \")/[^\"]+")


def is_secret_file(path: Path) -> bool:
    return bool(_SECRET_FILE.fullmatch(path.name)) or bool({".ssh", ".aws", ".kube", ".gnupg"} & set(path.parts))


class Censor:
    def __init__(self, layout: Layout, folders: Iterable[Path], hosts: Iterable[str] = ()) -> None:
        """`folders` are the author's, beside the layout's and the usual ones."""
        self._layout = layout
        self._hosts = re.compile(rf"\b([Oo]n|node) ({'|'.join(map(re.escape, hosts)) or '(?!)'})(?![\w-])")
        self.changes: list[str] = []
        own = {*map(str, [*layout.places, *folders, Path.home()])} | ({sys.prefix} - {"/usr", "/usr/local"})
        self._folders = sorted(own - {"/", "/tmp"}, key=len, reverse=True)
        starts = "|".join([*map(re.escape, self._folders), *_HOMES])
        self._paths = re.compile(rf"(?:{_START}|(?<=://)|(?<=-[IL]))((?:{starts})(?![\w.-]){_REST})({_SPACED})")
        self._secrets = {
            value
            for name, value in os.environ.items()
            if _SECRET_NAME.search(name) and len(value) >= 8 and not value.startswith("/")
        }

    def learn(self, secret: str) -> None:
        """So that it is also found where nothing marks it as one, as in a message."""
        self._secrets |= {secret} if len(secret) >= 6 else set()

    def _without_secrets(self, text: str, is_settings: bool = False) -> str:
        def blanked(match: re.Match[str]) -> str:
            group = match.lastindex or 0
            if re.search(r"[{$%]", match[group][:1]) or is_secret_file(Path(match[group])):  # it says where one is kept
                return match[0]
            start, end = (at - match.start() for at in match.span(group))
            return match[0][:start] + REMOVED + match[0][end:]

        for secret in sorted(self._secrets, key=len, reverse=True):
            text = text.replace(secret, REMOVED)
        if len(text) > LARGEST_SEARCHED:
            return text
        return _SECRETS.sub(blanked, _BARE_SECRETS.sub(blanked, text) if is_settings else text)

    def _without_paths(self, text: str) -> str:
        def moved(match: re.Match[str]) -> str:
            path, rest = self._relative(match[1]), self._without_paths(match[2])
            is_whole = text[match.start() - 1 : match.start()] in ("'", '"')
            if is_whole and path.startswith(f"{REMOVED}/") and re.search(r"[/\\]", rest):  # a folder's name has a space
                return f"{REMOVED}/" + re.split(r"[/\\]", rest)[-1]
            return path + rest

        return self._paths.sub(moved, text)

    def _relative(self, path: str, workdir: Path | None = None) -> str:
        found = self._layout.from_workdir(Path(os.path.normpath(path)), workdir)
        name = re.split(r"[/\\]", path)[-1] * (path not in self._folders and not re.fullmatch("|".join(_HOMES), path))
        return f"{REMOVED}/{name}" if found is None else found + "/" * path.endswith("/")

    def _noting(self, where: str, before: str, after: str, what: str) -> str:
        if after != before:
            line = 1 + sum(1 for _ in takewhile(bool, map(eq, before.split("\n"), after.split("\n"))))
            self.changes.append(where + f", from line {line}" * ("\n" in before) + f": {what}")
        return after

    def _text(self, text: str, where: str) -> str:
        text = self._noting(
            where, text, self._without_secrets(text, where.endswith(_SETTINGS_FILES)), "a secret was removed"
        )
        moved = self._without_paths(text)
        is_lost = moved.count(REMOVED) > text.count(REMOVED)
        return self._noting(where, text, moved, "a path was removed" if is_lost else "a path was made relative")

    def file(self, content: bytes, where: str) -> tuple[bytes, bool]:
        """One of the author's files, and whether it still holds something private: a binary one cannot be edited."""
        holds_any = any(os.fsencode(text) in content for text in (*self._secrets, *(f"{f}/" for f in self._folders)))
        if b"\0" in content[:8192] or content.startswith(b"%PDF"):
            return content, holds_any
        if len(content) > LARGEST_SEARCHED and not holds_any:
            return content, False
        return self._text(content.decode(errors="surrogateescape"), where).encode(errors="surrogateescape"), False

    def setting(self, value: Any, where: str, workdir: Path, key: str = "") -> Any:
        """A part of a spec. A path to one of the package's files stays right, so that is no change to tell of."""
        if isinstance(value, Mapping):
            keys = {k: key if k == "values" or key.lower().endswith("credentials") else str(k) for k in value}
            return {k: self.setting(item, f"{where}.{k}", workdir, keys[k]) for k, item in value.items()}
        if isinstance(value, list):  # in a command, a flag names the word after it
            flags = [before if str(before).startswith("--") else key for before in ("", *value)]
            return [self.setting(item, where, workdir, flag) for item, flag in zip(value, flags, strict=False)]
        if not isinstance(value, str):
            return value
        if os.path.isabs(value) and (found := self._layout.from_workdir(Path(os.path.normpath(value)), workdir)):
            return found
        if _SECRET_NAME.search(key) and not value.startswith("--"):
            self.learn(value)
            return self._noting(where, value, REMOVED, "a secret was removed")
        if os.path.isabs(value) and not _ON_ANY_MACHINE.match(value) and value not in self._folders:
            name = "" if re.fullmatch("|".join(_HOMES), value) else os.path.basename(value)
            return self._noting(where, value, f"{REMOVED}/{self._without_secrets(name)}", "a path was removed")
        return self._text(value, where)

    def message(self, value: Any) -> Any:
        """A part of a result. Its messages and tracebacks may name any file of any machine that the run used."""
        if isinstance(value, dict):
            return {self.message(key): self.message(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.message(item) for item in value]
        if not isinstance(value, str):
            return value
        text = self._without_paths(self._without_secrets(value))
        text = self._hosts.sub(rf"\1 {REMOVED}", text)
        return _ANY_PATH.sub(lambda match: os.path.basename(match[0]), text)
