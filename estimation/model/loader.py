"""Imports a user's model: always the code that is on disk now, and without leaving it in the caller's way."""

import importlib
import importlib.util
import inspect
import logging
import os
import re
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from estimation.errors import InputError, suggestion
from estimation.model.file_watch import inputs_among, watching
from estimation.model.fingerprint import OUR_PACKAGE, digest, file_digest, is_library, is_users_module, reached
from estimation.model.installed import is_installed
from estimation.model.jit.fingerprint import attribute_of
from estimation.model.jit.numba_cache import NumbaCache
from estimation.model.source import ModelSource

NUMBA_IMPORT = re.compile(rb"^(from|import|import .*,) +numba\b", re.MULTILINE)

_loaded: dict[str, "ImportedModel"] = {}  # so that a notebook's second run of unchanged code compiles nothing
_library_files: dict[Path | None, set[str]] = defaultdict(set)  # by model; only its first import is seen to read them
_first_imports: dict[str, tuple[str, dict[str, ModuleType]]] = {}  # by file: its digest, and its package's modules


class LoadedModel:
    """A model's surroundings in this process. Call it inside `active()`, where its folder and cache are in place."""

    def __init__(self, cache: NumbaCache | None) -> None:
        self.cache = cache
        self.data_read: dict[Path, str] = {}  # digests of the files that its calls read, and that it may have kept
        self.versions: dict[str, str] = {}  # of another language and its packages, once it has started

    @contextmanager
    def active(self, workdir: Path) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(os.chdir, os.getcwd())
            os.chdir(workdir)
            if self.cache is not None:
                stack.enter_context(numba_cache_in(self.cache.folder))
            if "numba" in sys.modules:
                from estimation.model.jit.cache import caching_all

                stack.enter_context(caching_all())
            yield

    def function(self, source: ModelSource) -> Any:
        return source.function


class ImportedModel(LoadedModel):
    """One whose code we import. Its own modules too are in place only inside `active()`."""

    cache: NumbaCache

    def __init__(self, source: ModelSource, scratch: Path | None, is_by_path: bool) -> None:
        super().__init__(cache_for(source, scratch))
        self.source, self._is_by_path = source, is_by_path
        self._module: ModuleType | None = None
        self._modules: dict[str, ModuleType] = {}
        self._tops: set[str] = set()  # the top-level module names that are this model's own
        if source.root is not None and (is_by_path or not is_library(source.root)):
            files = [file for file in source.files.values() if file.suffix == ".py"]
            names = {file.relative_to(source.root).parts[0] for file in files if file.is_relative_to(source.root)}
            names |= {file.stem for file in files if source.path is not None and file.parent == source.path.parent}
            self._tops = {name for name in (n.removesuffix(".py") for n in names) if not _is_taken(name)}

    def _is_own(self, name: str) -> bool:
        return name in self._modules or name.partition(".")[0] in self._tops

    @contextmanager
    def active(self, workdir: Path) -> Iterator[None]:
        with super().active(workdir), self._own_modules() if self._is_by_path or self._tops else nullcontext():
            yield

    @contextmanager
    def _own_modules(self) -> Iterator[None]:
        """Two models may both be called `model`, and the caller may have imported an older one."""
        assert self.source.root is not None and self.source.path is not None
        clashes = any(name in sys.modules for name in (*self._tops, *self._modules))
        hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if self._is_own(name)} if clashes else {}
        sys.modules.update(self._modules)
        count, path, bytecode = len(sys.modules), sys.path[:], sys.dont_write_bytecode
        sys.path[:] = [str(self.source.root), *path, str(self.source.path.parent)]
        sys.dont_write_bytecode = True  # bytecode is stamped to the second, so it can hide a quick edit
        try:
            yield
        finally:
            if len(sys.modules) != count:
                self._modules = {name: module for name, module in list(sys.modules.items()) if self._is_own(name)}
            for name in self._modules:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)
            sys.path[:], sys.dont_write_bytecode = path, bytecode

    def import_model(self) -> None:
        source = self.source
        importlib.invalidate_caches()
        if any(file.suffix == ".py" and NUMBA_IMPORT.search(file.read_bytes()) for file in source.files.values()):
            importlib.import_module("numba")  # first, as a function with a signature is compiled where it is defined
        with self.active(source.workdir):
            before, lent = set(sys.modules), set[str]()
            try:
                while self._module is None:
                    try:
                        self._module = self._import_module()
                    except (Exception, SystemExit) as error:
                        if not self._lend_first_import(error, lent):
                            raise InputError(f"importing {source.label} failed:\n\n{users_traceback(error)}") from None
            finally:
                self._adopt(set(sys.modules) - before)
        check_numba()

    def _lend_first_import(self, error: BaseException, lent: set[str]) -> bool:
        """Whether the error came from importing an unchanged library again. Its first import then takes its place."""
        for frame, _ in traceback.walk_tb(error.__traceback__):
            file, name = frame.f_code.co_filename, frame.f_globals.get("__name__", "")
            if frame.f_code.co_name != "<module>" or file in lent or file not in _first_imports or self._is_own(name):
                continue
            sha256, modules = _first_imports[file]
            if sha256 == _package_digest(modules) and not _passes_on(error, file):
                lent.add(file)
                sys.modules.update(modules)
                logging.getLogger("estimation").warning(
                    f"{name} fails when it is imported a second time ({type(error).__name__}: {error}), so its first "
                    "import is used. If you have changed anything that it reads, restart Python."
                )
                return True
        return False

    def _adopt(self, names: set[str]) -> None:
        """Own the user's other modules that the import brought in, so that the next one reads them again.

        A package with compiled parts cannot be imported twice, nor can many that are installed. They are left alone.
        """
        files = {name: str(getattr(sys.modules[name], "__file__", "")) for name in names if is_users_module(name)}
        others = {name: file for name, file in files.items() if file.endswith(".py") and not self._is_own(name)}
        installed = {name: file for name, file in others.items() if is_installed(Path(file).absolute())}
        _library_files[self.source.path].update(map(os.path.abspath, installed.values()))
        left = {name.partition(".")[0] for name, file in files.items() if file.endswith(".so") or name in installed}
        for top in {name.partition(".")[0] for name in others} - left:
            package = {name: sys.modules[name] for name in others if name.partition(".")[0] == top}
            _first_imports.update(dict.fromkeys(map(others.__getitem__, package), (_package_digest(package), package)))
        for name, file in files.items():
            if file.endswith(".py") and name.partition(".")[0] not in left:
                self._modules[name] = sys.modules[name]
                self._tops.update([name] if "." not in name else [])

    def widen(self, fuller: ModelSource) -> None:
        """Become the model of a source that also lists the files which the import read."""
        self.source = fuller
        self.cache.key_on(fuller.files.values(), _code(fuller))

    def function(self, source: ModelSource) -> Any:
        """The function or class that `source` names. Several, such as a model and its covariance, share one import."""
        module = self._module
        try:
            function = reduce(getattr, source.attribute.split("."), module)
        except AttributeError:
            names = [name for name, item in vars(module).items() if callable(item) and not name.startswith("_")]
            where = source.label.rpartition(":")[0]
            raise InputError(
                f"{where} defines no '{source.attribute}'. {suggestion(source.attribute, names)}"
            ) from None
        if not callable(function):
            raise InputError(f"{source.label} is a {type(function).__name__}. Name a function or a class.")
        return function

    def _import_module(self) -> ModuleType:
        source, name = self.source, self.source.module
        if not self._is_by_path or "." in name:
            return importlib.import_module(name)
        assert source.path is not None
        name = f"model_{name}" if _is_taken(name) else name
        self._tops.add(name)
        file = source.path / "__init__.py" if source.path.is_dir() else source.path
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module


def cache_for(source: ModelSource, scratch: Path | None) -> NumbaCache:
    return NumbaCache(source.files.values(), _code(source), scratch)


def _code(source: ModelSource) -> dict[str, str]:
    return {name: part for name, part in source.digests.items() if name != "entry point"}


def _key(source: ModelSource) -> str:
    return digest([source.path, source.module, source.workdir, _code(source)])


def _package_digest(modules: dict[str, ModuleType]) -> str:
    files = [Path(str(getattr(module, "__file__", ""))) for module in modules.values()]
    return digest([file.is_file() and file_digest(file) for file in files])


def _passes_on(error: BaseException, file: str) -> bool:
    """Whether this file was only importing another package of the user's, in which the error arose."""
    frames = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
    last = [code.co_filename for code in frames if code.co_name == "<module>" and not is_library(code.co_filename)][-1]
    return _first_imports.get(last) is not _first_imports[file]


def check_numba() -> None:
    """Now, so that a numba which cannot be kept from stale code is not taken for a fault of the model."""
    if "numba" in sys.modules:
        from estimation.model.jit.cache import install

        install()


def _is_taken(name: str) -> bool:
    return name in sys.stdlib_module_names or name in ("estimation", "__main__") or not is_users_module(name)


@contextmanager
def numba_cache_in(folder: Path) -> Iterator[None]:
    def point_at(value: str | None) -> None:
        os.environ.pop("NUMBA_CACHE_DIR", None)
        os.environ.update({"NUMBA_CACHE_DIR": value} if value else {})
        if config := getattr(sys.modules.get("numba"), "config", None):
            attribute_of(config, "CACHE_DIR")
            config.CACHE_DIR = value or ""

    before = os.environ.get("NUMBA_CACHE_DIR")
    try:
        point_at(str(folder))
        yield
    finally:
        point_at(before)


def imported(source: ModelSource, scratch: Path | None, is_by_path: bool) -> ImportedModel:
    """An earlier import serves, if neither the code nor the data that its calls read have changed."""
    key = _key(source)
    if key not in _loaded or any(not p.is_file() or file_digest(p) != sha for p, sha in _loaded[key].data_read.items()):
        loaded = ImportedModel(source, scratch, is_by_path)
        loaded.import_model()
        _loaded[key] = loaded
    return _loaded[key]


def with_files_read(source: ModelSource) -> tuple[ModelSource, LoadedModel]:
    """The source with the other files that loading it reads, and its loaded model."""
    opened: set[str] = set()
    began = time.time()
    with watching(opened):
        loaded = source.model.load()
    opened |= _library_files[source.path]
    read = {os.path.relpath(path, source.workdir): path for path in inputs_among(opened, began)}
    if (fuller := source.including(read)) is not source:
        # Such files can end up in compiled code, so the cache must be keyed on them too. The import itself is good,
        # unless it could take compiled code from under the narrower key.
        if isinstance(loaded, ImportedModel):
            del _loaded[_key(source)]
            if loaded.cache.was_empty and _key(fuller) not in _loaded:
                loaded.widen(fuller)
                _loaded[_key(fuller)] = loaded
        loaded = fuller.model.load()
    return fuller, loaded


def drop_stale_compilations(function: Any) -> None:
    """A live function was imported by its user, with numba's own cache, which misses edits to what a function calls."""
    modules, jitted = reached(function)
    files = [file for module in modules if os.path.isfile(file := getattr(module, "__file__", None) or "")]
    edited = max(map(os.path.getmtime, files), default=0.0)
    for dispatcher in jitted:
        if not hasattr(dispatcher, "recompile") or not is_users_module(dispatcher.py_func.__module__):
            continue
        if (cache := attribute_of(dispatcher, "_cache")) and attribute_of(cache, "cache_path"):
            index = attribute_of(attribute_of(cache, "_cache_file"), "_index_path")
            if os.path.isfile(index) and os.path.getmtime(index) < edited:
                dispatcher.recompile()  # which empties the cache first


class Signature:
    """What a model takes besides `params`."""

    def __init__(self, function: Any) -> None:
        inner: Any = function.func if isinstance(function, partial) else function
        self.is_class = isinstance(inner, type)
        label = getattr(function, "__name__", type(function).__name__)
        try:
            arguments = list(inspect.signature(getattr(function, "py_func", function)).parameters.values())
        except (TypeError, ValueError):  # compiled code may not say
            arguments = [inspect.Parameter("params", inspect.Parameter.POSITIONAL_ONLY)]
        if self.is_class and not any("__call__" in vars(base) for base in inner.__mro__):
            raise InputError(f"the class {label} needs a method __call__(self, params) that returns the moments.")
        if not self.is_class:
            if not arguments or arguments[0].kind in (arguments[0].KEYWORD_ONLY, arguments[0].VAR_KEYWORD):
                raise InputError(f"{label} must take the dict of parameters first, as in {label}(params).")
            arguments = arguments[1:]
        named = [a for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
        self.takes_seed = any(a.name == "seed" for a in named)
        state = (
            _state_argument(inner.__call__) if self.is_class else next((a for a in named if a.name == "state"), None)
        )
        self.takes_state, self.needs_state = state is not None, state is not None and state.default is state.empty
        self.required = [a.name for a in named if a.default is a.empty and a.name != "seed" and a is not state]
        takes_any = any(a.kind == a.VAR_KEYWORD for a in arguments)
        self.options = None if takes_any else frozenset(a.name for a in named) - {"seed"}


def _state_argument(method: Any) -> inspect.Parameter | None:
    try:
        arguments = list(inspect.signature(method).parameters.values())[2:]  # after self and the parameters
    except (TypeError, ValueError):
        return None
    return next(
        (a for a in arguments if a.name == "state" and a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)), None
    )


def users_traceback(error: BaseException) -> str:
    """The traceback without the frames that are ours or the import system's."""
    report = traceback.TracebackException.from_exception(error)

    def is_ours(file: str) -> bool:
        return "importlib" in file or (file.startswith(f"{OUR_PACKAGE}{os.sep}") and "_bundled" not in file)

    report.stack[:] = [frame for frame in report.stack if not is_ours(frame.filename)]
    return "".join(report.format()).rstrip()
