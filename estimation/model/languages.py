"""Functions in Julia, R and MATLAB. Each language has an adapter of ours, which loads the file and serves it."""

import os
import re
import shutil
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from estimation.errors import InputError
from estimation.model import mentions
from estimation.model.evaluation import Limits
from estimation.model.file_watch import inputs_among
from estimation.model.julia_clock import JuliaClock, compiled_list
from estimation.model.persistent import Clock, Persistent
from estimation.model.protocol import Runner, TimeLimit
from estimation.model.session import Session
from estimation.model.source import ModelSource

ADAPTERS = Path(__file__).with_name("adapters")
MATLAB_KEYWORDS = re.findall(
    r"\w+",
    "break case catch classdef continue else elseif end for function global if otherwise parfor persistent return "
    "spmd switch try while",
)


class Language(Persistent):
    name: ClassVar[str]
    programs: ClassVar[tuple[str, ...]]  # the first that is on the PATH is used
    syntax: ClassVar[mentions.Syntax]

    @property
    def file(self) -> Path:
        assert self.source.path is not None
        return self.source.path

    @property
    def label(self) -> str:
        return f"{self.file.name}:{self.source.attribute}"

    @property
    def default_name(self) -> str:
        return self.file.stem

    @property
    def may_return_rows(self) -> bool:
        return self.may_mention("Rows")

    def written(self, locate: Callable[[Path], str]) -> str:
        return f"{locate(self.file)}:{self.source.attribute}"

    def interpreter(self) -> str:
        for program in self.programs:
            if found := shutil.which(program):
                return os.path.abspath(found)
        raise InputError(
            f"{self.label} needs {self.name}, but there is no {' or '.join(f'`{name}`' for name in self.programs)} on "
            f"the PATH of {os.uname().nodename}. Install it, or add its folder to the PATH. On a cluster, load its "
            "module both where you submit and under `setup` in the cluster config."
        )

    def arguments(self, session: Session, limits: Limits | None) -> list[str]:
        raise NotImplementedError

    def variables(self, limits: Limits | None) -> dict[str, str]:
        return {}

    def launch(self, session: Session, limits: Limits | None) -> dict[str, Any]:
        """The adapter is told its task through variables, so the model sees no arguments and nothing is quoted."""
        task = {
            "FILE": self.file,
            "FUNCTION": self.source.attribute,
            "REQUESTS": session.requests,
            "REPLIES": session.replies,
            "ADAPTERS": ADAPTERS,
            "EXAMINING": "yes" * (limits is None),
        }
        variables = {f"_SMM_{name}": str(value) for name, value in (task | self.variables(limits)).items()}
        return session.start([self.interpreter(), *self.arguments(session, limits)], self.source.workdir, variables)

    def settings_files(self) -> list[Path]:
        """Those beside the code that say how it is to be run."""
        return []

    def examined(self) -> ModelSource:
        began, source = time.time(), self.source
        known = mentions.mentioned_files([self.file, *self.settings_files()], source.workdir, self.syntax)
        loaded = type(self)(self._with(known, began)).tried()
        files = mentions.mentioned_files(known | self._as_named(loaded.get("files", [])), source.workdir, self.syntax)
        return replace(self._with(files, began), keywords=None if loaded["arguments"] == 3 else frozenset())

    def _as_named(self, paths: list[str]) -> set[Path]:
        """An interpreter may have resolved the links on the way to the spec's folder."""
        workdir = self.source.workdir
        back = (workdir / os.path.relpath(path, workdir.resolve()) for path in paths)
        pairs = zip(map(Path, map(os.path.normpath, back)), map(Path, map(os.path.normpath, paths)), strict=True)
        return {
            ours if ours.is_file() and ours.samefile(theirs) else theirs for ours, theirs in pairs if theirs.is_file()
        }

    def _with(self, files: set[Path], began: float) -> ModelSource:
        """A file that is not code may prove to be the model's log, as one that an option names may."""
        source, settings = self.source, self.settings_files()
        code = {file for file in files if file.suffix in self.syntax.suffixes or file in settings}
        data = inputs_among({str(file) for file in files - code}, began)
        fuller = source.including({os.path.relpath(file, source.workdir): file for file in sorted({*code, *data})})
        named = {name for name in fuller.files.keys() - source.files.keys() if fuller.files[name] not in code}
        return replace(fuller, named=source.named | named)

    def start(self, limits: Limits, time_limit: TimeLimit, scratch: Path | None) -> Runner:
        self.interpreter()  # a node that lacks it says so as its worker starts, and not as the failure of a point
        return super().start(limits, time_limit, scratch)


class Julia(Language):
    name, programs, syntax = "Julia", ("julia",), mentions.JULIA

    def _project(self) -> Path | None:
        """The nearest environment above the model, as for `julia --project`, or else that of the spec's folder."""
        for folder in self.file.parents:
            if (folder / "Project.toml").is_file():
                return folder
            if folder == Path.home():
                break
        return self.source.workdir if (self.source.workdir / "Project.toml").is_file() else None

    def settings_files(self) -> list[Path]:
        if (project := self._project()) is None:
            return []
        patterns = ("Project.toml", "Manifest*.toml", "LocalPreferences.toml")
        return [file for pattern in patterns for file in sorted(project.glob(pattern))]

    def arguments(self, session: Session, limits: Limits | None) -> list[str]:
        words = ["--startup-file=no", "--color=no"]
        if project := self._project():
            words.append(f"--project={project}")
        if limits and limits.timeout:
            words.append(f"--trace-compile={compiled_list(session)}")
        return [*words, str(ADAPTERS / "serve.jl")]

    def clock(self, session: Session, loaded: dict[str, Any], timeout: float) -> Clock:
        return JuliaClock(session, loaded["pid"], timeout)


class R(Language):
    name, programs, syntax = "R", ("Rscript",), mentions.R

    def arguments(self, session: Session, limits: Limits | None) -> list[str]:
        return [str(ADAPTERS / "serve.R")]


class Matlab(Language):
    name, programs, syntax = "MATLAB or Octave", ("matlab", "octave-cli", "octave"), mentions.MATLAB

    @property
    def label(self) -> str:
        return self.file.name

    def check_names(self, params: dict[str, Any], options: Mapping[str, Any]) -> None:
        """MATLAB would quietly rename such a field, perhaps to the name of another."""
        for name, value in [*params.items(), *options.items()]:
            if not re.fullmatch(r"[A-Za-z]\w{0,62}", str(name), re.ASCII) or name in MATLAB_KEYWORDS:
                raise InputError(
                    f"'{name}' cannot be a field of a struct in MATLAB. Give it a name of letters, digits and _ that "
                    "is no keyword. A `label` may be anything."
                )
            if isinstance(value, Mapping):
                self.check_names({}, value)

    def arguments(self, session: Session, limits: Limits | None) -> list[str]:
        serve = "addpath(getenv('_SMM_ADAPTERS'), '-end'); smm_serve"
        if os.path.basename(self.interpreter()) == "matlab":
            return ["-batch", serve]
        return ["--quiet", "--no-history", "--no-window-system", "--eval", serve]

    def variables(self, limits: Limits | None) -> dict[str, str]:
        helpers = [file.stem for file in self.source.files.values() if file.suffix == ".m" and limits is None]
        return {"HELPERS": " ".join(helpers), "THREADS": str((limits or Limits()).cpus)}
