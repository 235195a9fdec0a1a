"""Faults of the disk that holds a run, as messages for the user."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from estimation.errors import RunError
from estimation.record.directory import RunDirectory


@contextmanager
def explaining_full_disk(directory: RunDirectory) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO):
            raise
        raise RunError(
            f"{error.filename or directory} cannot be written: {error.strerror}. Make room, then resume."
        ) from None
