"""A user's file, with what the spec says about where the table is in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

Heading = str | int  # a column's heading, or its position counting from 1


@dataclass(frozen=True)
class File:
    path: Path
    sheet: str | None = None
    variable: str | None = None
    columns: Mapping[str, Heading | list[Heading] | None] = field(default_factory=dict)  # ours -> the file's
