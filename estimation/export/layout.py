"""Where the author's files go under the package's `code/`. They keep their places relative to each other."""

import os
from collections.abc import Iterable
from pathlib import Path

CODE = Path("code")


class Layout:
    """Files whose common folder is as high as / or /home would spell out the author's paths, so they are set apart."""

    def __init__(self, workdir: Path, folders: Iterable[Path]) -> None:
        self.workdir = workdir
        branches = sorted(_branches({workdir, *folders}), key=lambda branch: not workdir.is_relative_to(branch))
        self.places = {branch: CODE / f"external/{i}" if i else CODE for i, branch in enumerate(branches)}

    def place(self, path: Path) -> Path | None:
        """From the top of the package."""
        for branch in sorted(self.places, reverse=True):
            if path.is_relative_to(branch) and (len(branch.parts) > 1 or path == branch or path.parent == branch):
                return self.places[branch] / path.relative_to(branch)
        return None

    def from_workdir(self, path: Path, workdir: Path | None = None) -> str | None:
        """How the model, which runs in its folder, finds what was at this path."""
        place, start = self.place(path), self.place(workdir or self.workdir)
        return None if place is None or start is None else os.path.relpath(place, start)


def _branches(folders: set[Path]) -> list[Path]:
    top = Path(os.path.commonpath(list(folders)))
    if len(folders) == 1 or top == Path.home() or (len(top.parts) > 2 and not Path.home().is_relative_to(top)):
        return [top]
    if top in folders and len(top.parts) > 1 and not Path.home().is_relative_to(top):  # a project such as /project
        return [top]
    groups: dict[tuple[str, ...], set[Path]] = {}
    for folder in sorted(folders):
        groups.setdefault(folder.relative_to(top).parts[:1], set()).add(folder)
    return [branch for group in groups.values() for branch in _branches(group)]
