"""What the readers of binary formats share: a library's failure is the file's fault, and a file may not swell."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from estimation.errors import InputError
from estimation.limits import MB
from estimation.private_names import UnsupportedVersion


@contextmanager
def reading(source: str, kind: str) -> Iterator[None]:
    """`kind` completes "is not ...", as in "an Excel workbook"."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, extensions and the like, which we do not use
            yield
    except (InputError, UnsupportedVersion):
        raise
    except Exception as error:  # a damaged file can raise anything, from the library or from what that calls
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"{source} is damaged or is not {kind} ({cause}). Save it again, or as CSV.") from None


def check_unpacked(size: int, source: str, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(
            f"{source} is too large to open: unpacked, it is above the limit of {max_bytes // MB} MB. "
            "Save the table alone."
        )
