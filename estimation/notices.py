"""Warnings about an estimate. Code goes by a warning's kind, and only the user reads its text."""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple


class Kind(Enum):
    """The most serious come first."""

    UNFINISHED = auto()  # the search did not converge
    NOT_DETERMINISTIC = auto()
    WARM_START = auto()  # a warm start gave other moments than a cold one
    UNMET = auto()  # targets or conditions are missed by too much to pass over
    DOUBTFUL_MINIMUM = auto()  # there may be a better point
    REJECTED = auto()  # by the J test
    RIVAL = auto()  # another minimum fits about as well
    TWIN = auto()  # in a sweep's cell, another minimum fits equally well
    JUMP = auto()  # a sweep's cell lies in another basin
    NO_CHANGE = auto()  # a sweep's cell changes nothing that reaches the loss
    NO_ESTIMATE = auto()
    UNIDENTIFIED = auto()
    WEAK = auto()  # the targets tell less than a standard error makes it seem
    ON_LIMIT = auto()
    MODEL_FAILED = auto()
    UNDERSTATED = auto()  # the errors may leave out some noise
    IMPRECISE = auto()  # a figure is given, but is itself uncertain
    MISSING = auto()  # why a figure is null
    ASSUMPTION = auto()  # what a figure rests on
    STORED_WORK = auto()  # how earlier evaluations were used

    def __call__(self, detail: str) -> "Notice":
        return Notice(self, detail)


OPENINGS = {
    Kind.NOT_DETERMINISTIC: "The model is not deterministic: ",
    Kind.WARM_START: "Warm starts change the moments: ",
    Kind.NO_CHANGE: "This tests nothing: ",
    Kind.TWIN: "Another minimum fits equally well, ",
}


class Notice(NamedTuple):
    kind: Kind
    detail: str

    @property
    def text(self) -> str:
        return OPENINGS.get(self.kind, "") + self.detail


def texts(notices: Iterable[Notice]) -> list[str]:
    """What result.json holds: each warning once, the most serious first."""
    return list(dict.fromkeys(notice.text for notice in sorted(notices, key=lambda notice: notice.kind.value)))


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(f"'{name}'" for name in names[:8]) + more
