"""Faults of the folder and the disk that hold a run, as messages for the user."""

import errno
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from estimation.errors import RunError
from estimation.record.addition import how_to_go_on
from estimation.record.directory import RunDirectory
from estimation.record.files import write_checks
from estimation.record.rescue import FolderWatch

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
NOT_ALLOWED = (errno.EACCES, errno.EPERM, errno.EROFS)

_watches: dict[RunDirectory, FolderWatch] = {}  # one for each open `explaining_full_disk` block


@contextmanager
def explaining_full_disk(directory: RunDirectory) -> Iterator[None]:
    """Whatever ends the block, a folder that is full, closed to writing, moved or deleted is reported as that."""
    with closing(FolderWatch(directory)) as watch:
        _watches[directory], write_checks[directory.path] = watch, lambda: check_folder(directory)
        try:
            yield
        except BaseException as error:
            if watch.is_lost():
                raise RunError(_what_became_of(directory, watch)) from None
            if isinstance(error, FileNotFoundError) and not os.path.exists(directory.path):
                raise RunError(f"The folder {directory} was moved or deleted as the run began. Start again.") from None
            # The journal reports any failed write as a RunError, and advises making room.
            cause = error.__context__ if isinstance(error, RunError) else error
            if isinstance(cause, OSError) and cause.errno in NOT_ALLOWED and _is_in(directory, cause):
                raise RunError(_not_allowed(directory, cause)) from None
            if isinstance(error, OSError) and error.errno in (*NO_ROOM, errno.EROFS):
                where = error.filename or directory
                raise RunError(f"{where} cannot be written: {error.strerror}. Make room, then resume.") from None
            raise
        finally:
            _watches.pop(directory, None)
            write_checks.pop(directory.path, None)
        if watch.is_lost():
            raise RunError(_what_became_of(directory, watch))


def watch_folder(directory: RunDirectory) -> None:
    """From now on, `check_folder` knows the folder from any other that takes its name."""
    if directory in _watches:
        _watches[directory].begin()


def stop_watching(directory: RunDirectory) -> None:
    """For a run that has been refused, and may now clear its own folder away."""
    if directory in _watches:
        _watches[directory].close()


def is_folder_lost(directory: RunDirectory) -> bool:
    return directory in _watches and _watches[directory].is_lost()


def check_folder(directory: RunDirectory) -> None:
    """It comes before each write, which would make a deleted folder again or spoil another run that has its name."""
    if is_folder_lost(directory):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(directory.journal))


def _is_in(directory: RunDirectory, error: OSError) -> bool:
    if error.filename is None:  # a write to an open file, which a network file system checks each time
        return not os.access(directory.path, os.W_OK)
    return Path(str(error.filename)).is_relative_to(directory.path)


def _not_allowed(directory: RunDirectory, error: OSError) -> str:
    path = Path(str(error.filename or directory.path))
    place = RunDirectory(path if os.path.exists(path) and not path.name.startswith(".") else path.parent)
    try:
        resume = how_to_go_on(directory)
    except OSError:
        resume = "`smm resume`"
    return (
        f"{place} cannot be written: {error.strerror}. The evaluations that were stored are safe. Allow writing there "
        f"again, or copy the run's folder to where you may write. {resume} then goes on."
    )


def _what_became_of(directory: RunDirectory, watch: FolderWatch) -> str:
    if moved := watch.moved_to():
        return (
            f"The folder {directory} was moved to {moved} while the run was going, so the run has stopped. "
            f"Its evaluations are all there. {how_to_go_on(moved)} goes on."
        )
    what = f"The journal of {directory}" if os.path.isfile(directory.spec) else f"The folder {directory}"
    lost = f"{what} was deleted or replaced while the run was going, so the run has stopped."
    if copy := watch.rescue():
        return f"{lost} Its evaluations were saved in {copy}. {how_to_go_on(copy)} goes on from them."
    return f"{lost} Its evaluations could not be saved. Start it again, or resume a copy if you have one."
