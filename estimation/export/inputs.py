"""What a package needs to run: the specs with their tables, the code and the data."""

import io
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from estimation.export.layout import Layout
from estimation.export.privacy import Censor, is_secret_file
from estimation.export.scripts import data_named_in, definitions, imports_of
from estimation.model.file_watch import OUTPUT
from estimation.model.fingerprint import file_digest
from estimation.model.source import LIVE, split_reference
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json, write_json
from estimation.record.journal import Journal
from estimation.record.provenance import digest_if_there

FUNCTIONS = ("model", "covariance", "weighting", "outputs")  # the keys that may name code
TABLES = ("targets.csv", "covariance.csv", "weighting.csv", "first_step.csv", "sweep/*.csv")
LARGEST_HELD = 2**29  # bytes; a larger file is neither read into memory nor searched
_CLUSTER_CONFIG = re.compile(rb"^kind: *['\"]?(slurm|ray_jobs|cloud|kuberay)\b", re.MULTILINE)


class Inputs:
    """Files go by where they were on the author's machine, until `write` gives them their places."""

    def __init__(self, run: RunDirectory, provenance: Mapping[str, Any], journal: Journal) -> None:
        self._run, self._root = run, Path(provenance["code"]["root"])
        self._live = provenance.get("live") or {"functions": {}, "script": None, "files": {}}
        self.specs = list(_specs(run))
        self.warnings: list[str] = []
        self.files: dict[Path, Path] = {}  # where each is read from now
        self._from_code(provenance, journal)
        self._read_elsewhere(journal)
        self._named_by_scripts()
        self._leave_out_private()
        workdirs = [self._origin(spec["workdir"]) for spec in self.specs]
        self.layout = Layout(workdirs[0], [*workdirs, *(file.parent for file in self.files)])
        origins = [Path(file).parent for file in self._live["files"].values()]
        hosts = {start["host"] for start in provenance["starts"]}
        self.censor = Censor(self.layout, [run.path, self._root, *origins], hosts)
        self.is_runnable = True  # from its spec. Otherwise only the author's script can start it

    def _origin(self, in_spec: str) -> Path:
        return Path(os.path.normpath(self._root / re.sub(r"^(\.\./)*code/?", "", in_spec)))

    def _from_code(self, provenance: Mapping[str, Any], journal: Journal) -> None:
        """A large file is only linked there, so it may have been edited since."""
        known = {
            *journal.data_files.values(),
            *(sha for model in provenance["models"].values() for sha in model.values()),
        }
        for path in sorted(self._run.code.rglob("*")):
            name = path.relative_to(self._run.code)
            if path.is_symlink() and digest_if_there(path) not in known:
                self.warnings.append(
                    f"{name} is left out: the run kept only a link to it, and what is there now is not known to be "
                    "what the run used. If the model needs it, add it to the package."
                )
            elif path.is_file() and "__pycache__" not in name.parts:
                self.files[self._root / name] = path

    def _read_elsewhere(self, journal: Journal) -> None:
        for (role, path), sha256 in journal.data_files.items():
            depth = min(role.count("."), len(self.specs) - 1)
            file = Path(os.path.normpath(self._origin(self.specs[depth]["workdir"]) / path))
            if sha256 == OUTPUT or file in self.files:
                continue
            if file.is_file() and os.access(file, os.R_OK) and file_digest(file) == sha256:
                self.files[file] = file
            else:
                self.warnings.append(
                    f"The model read {path}, which is no longer here as it was then, so it is left out. Restore it and "
                    "export again."
                )

    def _named_by_scripts(self) -> None:
        workdir = self._origin(self.specs[0]["workdir"])
        for place, origin in self._live["files"].items():
            copy = self._root / place
            for name in sorted(data_named_in(self.files[copy])) if copy in self.files else ():
                for old, new in ((workdir, workdir), (Path(origin).parent, copy.parent)):
                    if os.path.isfile(old / name) and not (old / name).resolve().is_relative_to(self._run.path):
                        self.files.setdefault(Path(os.path.normpath(new / name)), old / name)

    def _leave_out_private(self) -> None:
        self._secrets: list[str] = []
        for file, source in list(self.files.items()):
            is_config = file.suffix in (".yaml", ".yml") and _CLUSTER_CONFIG.search(source.read_bytes())
            if is_secret_file(file):
                self.warnings.append(f"{file.name} is left out, since by its name it holds a secret.")
                with source.open(errors="replace") as text:
                    self._secrets += re.findall(r"(?=[\w+/-]*\d)[\w+/-]{12,}", text.read(10_000))
            if is_config or is_secret_file(file):
                del self.files[file]

    def place(self, file: Path) -> Path:
        place = self.layout.place(file)
        assert place is not None
        return place

    @property
    def script(self) -> Path | None:
        """The author's program that began the run, in the package."""
        return self._live["script"] and self.place(self._root / self._live["script"])

    @cached_property
    def imports(self) -> set[str]:
        """What the code imports, by top-level name."""
        return {name for file, source in self.files.items() if file.suffix == ".py" for name in imports_of(source)}

    @property
    def own_names(self) -> set[str]:
        """Every name by which one of the author's files might be imported."""
        return {part.removesuffix(".py") for f in self.files if f.suffix == ".py" for part in self.place(f).parts[1:]}

    @cached_property
    def modules(self) -> dict[str, list[Path]]:
        """The author's own top-level modules and packages: by name, the folders that hold one."""
        found: dict[str, list[Path]] = {}
        for top in dict.fromkeys(self._top(file) for file in self.files if file.suffix == ".py"):
            found.setdefault(top.name.removesuffix(".py"), []).append(top.parent)
        return found

    def _top(self, path: Path) -> Path:
        """The outermost package that holds it, or else itself."""
        while path.parent / "__init__.py" in self.files:
            path = path.parent
        return path

    def _put_within_reach(self, top: Path, model: Path) -> None:
        """A module that was found by PYTHONPATH or an editable install is copied to where the model will find it."""
        root = self._top(model).parent
        for name in sorted(self.imports & self.modules.keys()):
            if not {root, model.parent} & set(folders := self.modules[name]):
                for file in (
                    f for f in self.files if f == folders[0] / f"{name}.py" or f.is_relative_to(folders[0] / name)
                ):
                    copy = top / self.place(root) / file.relative_to(folders[0])
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy(top / self.place(file), copy)

    def write(self, top: Path, was_cut_short: bool) -> None:
        """A time limit that did not bind is dropped, as on a slower machine it would change the answer."""
        for spec in () if was_cut_short else self.specs:
            spec.get("search", {}).pop("max_time", None)
        for secret in self._secrets:
            self.censor.learn(secret)
        settings = [self._settings(depth, spec) for depth, spec in enumerate(self.specs)]
        for file, source in self.files.items():
            self._write_file(top, self.place(file), source)
        for depth, spec in enumerate(settings):
            self._write_stage(top, depth, spec)

    def _write_file(self, top: Path, place: Path, source: Path) -> None:
        (top / place).parent.mkdir(parents=True, exist_ok=True)
        if source.stat().st_size > LARGEST_HELD:
            (top / place).symlink_to(source.resolve())
            self.warnings.append(f"{place} is too large to be searched for secrets and paths.")
            return
        content, is_telling = self.censor.file(source.read_bytes(), str(place))
        (top / place).write_bytes(content)
        (top / place).chmod(0o755 if source.stat().st_mode & 0o100 else 0o644)
        if is_telling:
            self.warnings.append(
                f"{place} holds a path of this machine or a secret, and is not text, so it is packed as it is. Make it "
                "again without that, or take it out of the zip."
            )

    def _settings(self, depth: int, spec: dict[str, Any]) -> dict[str, Any]:
        """The spec without anything private, apart from the keys that `_write_stage` points into the package."""
        workdir, where = self._origin(spec["workdir"]), "after/" * depth + "spec.yaml: "
        for key in FUNCTIONS:
            if isinstance(spec.get(key), Mapping):  # an installed program is looked for on the PATH
                program, *words = spec[key]["command"]
                if os.path.isabs(program) and (Path(program) not in self.files or _is_python(program)):
                    spec[key]["command"] = ["python" if _is_python(program) else Path(program).name, *words]
        if "data" in spec:
            entries = spec["data"] if isinstance(spec["data"], list) else [spec["data"]]
            spec["data"] = [entry for entry in entries if not is_secret_file(Path(str(entry)))]
        kept = ("workdir", "parameters", *(key for key in FUNCTIONS if isinstance(spec.get(key), str)))
        return {k: v if k in kept else self.censor.setting(v, where + k, workdir) for k, v in spec.items()}

    def _write_stage(self, top: Path, depth: int, spec: dict[str, Any]) -> None:
        here, there = self._run.path.joinpath(*["after"] * depth), top.joinpath(*["after"] * depth)
        (top / self.place(workdir := self._origin(spec["workdir"]))).mkdir(parents=True, exist_ok=True)
        spec["workdir"] = "../" * depth + self.place(workdir).as_posix()
        for key in FUNCTIONS:
            if isinstance(given := spec.get(key), str) and (given.startswith(LIVE) or re.search("[:/]", given)):
                spec[key] = self._function(top, depth, key, given)
        for table in (table for pattern in TABLES for table in here.glob(pattern)):
            self._write_file(top, table.relative_to(self._run.path), table)
        if spec.get("after") == "after":
            write_json(there / "after/result.json", self.censor.message(read_json(here / "after/result.json")))
            self.warnings.append(
                "The earlier stage was a finished run, so the package has its estimates but not its code. Export that "
                "run too."
            )
        yaml, text = YAML(typ="safe", pure=True), io.StringIO()
        yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
        yaml.width = 120
        yaml.dump(spec, text)
        self.is_runnable &= LIVE not in text.getvalue()
        there.mkdir(exist_ok=True)
        (there / "spec.yaml").write_text(text.getvalue(), encoding="utf-8")

    def _function(self, top: Path, depth: int, key: str, given: str) -> str:
        if is_live := given.startswith(LIVE):
            if not (named := self._live["functions"].get("after." * depth + key)):
                return given
            given = f"code/{named}" if ".py:" in named else named
        target, name = split_reference(given)
        if re.match(r"(\.\./)*code(/|$)", target):
            file = self._origin(target)
        else:  # a module on Python's path: a library's, or the author's own
            ends = (f"/{target.replace('.', '/')}{end}" for end in (".py", "/__init__.py"))
            if not (own := [file for end in ends for file in self.files if str(file).endswith(end)]):
                return given
            file = own[0]
        place = self.place(file)
        if file.suffix == ".py" or file / "__init__.py" in self.files:
            self._put_within_reach(top, file)
        if is_live and place == self.script:
            with suppress(SyntaxError, ValueError):
                if module := definitions((top / place).read_text(encoding="utf-8"), place.name, self._live["line"]):
                    place = place.with_stem(f"{place.stem}_definitions")
                    (top / place).write_text(module, encoding="utf-8")
        return f"{'../' * depth}{place.as_posix()}" + f":{name}" * bool(name)


def _is_python(program: str) -> bool:
    return bool(re.fullmatch(r"python[\d.]*", Path(program).name))


def _specs(run: RunDirectory) -> Iterator[dict[str, Any]]:
    """The last stage's first."""
    spec = YAML(typ="safe", pure=True).load(run.spec)
    yield spec
    if spec.get("after") == "after/spec.yaml":
        yield from _specs(run.earlier)
