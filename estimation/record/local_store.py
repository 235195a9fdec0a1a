"""MLflow's SQLite file: making it, and the list of runs that wait to be copied to it."""

import fcntl
import hashlib
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from estimation.model.cache_folder import cache_root
from estimation.record.directory import RunDirectory
from estimation.record.files import replacing
from estimation.record.tracking import database_file


def url_of(uri: str) -> str:
    """A store as MLflow must be told it. A path may hold `?` or `%`, which mean something in a URL."""
    if (database := database_file(uri)) is None:
        return uri
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(database)).render_as_string()


@contextmanager
def setting_up(database: Path | None, open_store: Callable[[str], object]) -> Iterator[None]:
    """The file exists in here, and runs that start together take turns. `open_store` has MLflow open a URL."""
    if database is None:
        yield
        return
    database.parent.mkdir(parents=True, exist_ok=True)
    with database.with_name(f"{database.name}.lock").open("a") as lock:
        with suppress(OSError):  # a file system without locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not database.exists() or not database.stat().st_size:
            with replacing(database.resolve()) as temporary:
                _write_empty_store(temporary, open_store)
        yield


def _write_empty_store(path: Path, open_store: Callable[[str], object]) -> None:
    """MLflow makes its tables in some 70 steps. That takes seconds, and a kill halfway leaves a file that it can never
    open again. So they are made elsewhere, once for each version, and copied."""
    kept = cache_root() / f"mlflow-{version('mlflow')}.db"
    with suppress(OSError):
        shutil.copyfile(kept, path)
        return
    with tempfile.TemporaryDirectory() as folder:
        made = Path(folder, "mlflow.db")
        open_store(url_of(f"sqlite:///{made}"))
        with closing(sqlite3.connect(made)) as connection, connection:
            connection.execute("DELETE FROM experiments")  # "Default" names the working directory; MLflow adds it again
        shutil.copyfile(made, path)
    with suppress(OSError):  # the cache only saves time
        kept.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=kept.parent) as folder:
            with replacing(Path(folder, kept.name)) as temporary:
                shutil.copyfile(path, temporary)
            Path(folder, kept.name).replace(kept)


def _backlog(database: Path) -> Path:
    return database.with_name(f".{database.name}.waiting")


def _note(directory: RunDirectory, database: Path) -> Path:
    """A file for each run, so that no two nodes write the same one."""
    return _backlog(database) / hashlib.sha256(os.fsencode(directory.path)).hexdigest()[:16]


def defer(directory: RunDirectory, uri: str) -> None:
    """Leave word beside a store of a run that may not write to it."""
    if database := database_file(uri):
        with suppress(OSError), replacing(_note(directory, database), durable=False) as temporary:
            temporary.write_bytes(os.fsencode(directory.path))


def deferred(uri: str) -> list[RunDirectory]:
    """The runs that left word, and that are still where they were."""
    runs = []
    if database := database_file(uri):
        for note in sorted(_backlog(database).glob("[!.]*")):
            with suppress(OSError):
                runs.append(RunDirectory(Path(os.fsdecode(note.read_bytes()))))
    return [run for run in runs if os.path.isfile(run.provenance)]


def settle(directory: RunDirectory, uri: str) -> None:
    """The store has all of this run, unless it has started again."""
    if (database := database_file(uri)) and not directory.is_live():
        with suppress(OSError):
            _note(directory, database).unlink()
