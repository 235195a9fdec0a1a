"""Before anything builds on stored evaluations, a few of them are made again and compared.

Digests cannot see all that a model depends on: a file that compiled code opens, one more file in a folder, an
environment variable, an upgraded package. These calls are not recorded, so a resumed run ends as an unbroken one does.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from estimation.errors import InputError
from estimation.estimator.comparison import OTHER_MACHINE, ROUNDING, STATUS, gaps, in_words, least_sizes
from estimation.execution.faults import fault_at_known_point
from estimation.execution.tasks import REUSED, Ask, Task
from estimation.model.evaluation import Evaluation, Key, Point
from estimation.record.directory import RunDirectory
from estimation.record.provenance import amend, upgrades
from estimation.workflows.prepare import Start, changed_model

STAGE = "checking stored points"
BEYOND_NOISE = 1000  # a difference is a change if it is this many times what the model shows from call to call
ANSWERS = ("ok", "infeasible")  # the other statuses can be the machine's doing

LAST_DIGITS = (
    "Stored points that were evaluated again differ in their last digits, as they can on another CPU or with other "
    "library versions. The stored moments were kept."
)
UNSTEADY = (
    "The model is not deterministic, so a change to it or its data since the stored evaluations cannot be ruled out. "
    "They were kept."
)


class StaleMoments(InputError):
    """The model no longer gives what the journal holds."""


@dataclass(frozen=True)
class _Finding:
    change: str = ""  # in words
    warning: str = ""
    fault: Evaluation | None = None


def comparable(start: Start) -> dict[Key, Evaluation]:
    """The stored answers that the model should still give: all but those from before a change that was accepted."""
    answers, to_skip = {}, start.provenance.get("successes_before_change", 0)
    for key, evaluation in start.journal.evaluations.items():
        if to_skip:
            to_skip -= not key[2] and not evaluation.has_failed
        elif not key[2] and evaluation.status in ANSWERS:
            answers[key] = evaluation
    return answers


def has_only_reused(start: Start) -> bool:
    return 0 < len(start.journal.asked_by(REUSED)) == len(start.journal.evaluations)


def recheck(
    directory: RunDirectory, start: Start, points: Sequence[Point], targeted: Collection[str]
) -> Task[list[str]]:
    """Raises StaleMoments if the model has changed. Returns new warnings, which the provenance keeps from now on."""
    provenance = start.provenance
    # Runs of the first release accepted changes without noting which evaluations came before them.
    is_undated = provenance.get("mixed") and "successes_before_change" not in provenance
    found = (yield from _compared(start, points, targeted)) if points else _Finding()
    if found.fault is not None and not has_only_reused(start):
        raise fault_at_known_point(found.fault, "Nothing was added to the run.")
    if found.change and not (start.accepts_changes or is_undated):
        if has_only_reused(start) and directory.start.is_file():
            return [_without_reused(directory, start, found.change)]
        raise _refusal(start.baseline or directory, start, found.change)
    warning = found.warning
    if found.change:
        warning = f"The model changed during this run: {found.change}. Old and new moments were mixed, as asked."
        count = sum(not key[2] and not each.has_failed for key, each in start.journal.evaluations.items())
        amend(directory, provenance, mixed=True, successes_before_change=count)
    elif is_undated:
        amend(directory, provenance, successes_before_change=0)
    if not warning or warning in provenance["warnings"]:
        return []
    amend(directory, provenance, warnings=[*provenance["warnings"], warning])
    return [warning]


def _compared(start: Start, points: Sequence[Point], targeted: Collection[str]) -> Task[_Finding]:
    answers = comparable(start)
    stored = [answers[point.key] for point in points]
    least = least_sizes(stored)
    repeats = [(answers.get((*key[:2], 0)), again) for key, again in start.journal.evaluations.items() if key[2]]
    pairs = [(before, again) for before, again in repeats if before is not None and again.status in ANSWERS]

    now = yield from _evaluated(points)
    found = _judged(stored, now, _noise(pairs, least), least, targeted)
    if found.change:  # a second call tells a change from a fault that has passed, and from a model that never repeats
        first, now = now, (yield from _evaluated(points[::-1]))[::-1]
        pairs += [(a, b) for a, b in zip(first, now, strict=True) if not a.has_failed and not b.has_failed]
        found = _judged(stored, now, _noise(pairs, least), least, targeted)
    return found


def _evaluated(points: Sequence[Point]) -> Task[list[Evaluation]]:
    return [evaluation for _, evaluation in (yield Ask([point._replace(repeat=-1) for point in points], STAGE))]


def _noise(pairs: Sequence[tuple[Evaluation, Evaluation]], least: Mapping[str, float]) -> dict[str, float]:
    """For each moment that does not repeat itself, the largest gap between two calls of the same model."""
    noise: dict[str, float] = {}
    for pair in pairs:
        noise |= {name: gap for name, gap in gaps(*pair, least).items() if gap > noise.get(name, ROUNDING)}
    return noise


def _judged(
    stored: Sequence[Evaluation],
    now: Sequence[Evaluation],
    noise: Mapping[str, float],
    least: Mapping[str, float],
    targeted: Collection[str],
) -> _Finding:
    pairs = list(zip(stored, now, strict=True))
    solved = [(before, after) for before, after in pairs if not before.has_failed]
    if solved and all(after.has_failed for _, after in solved):
        return _Finding(_change(*solved[0], next(iter(gaps(*solved[0])))), fault=solved[0][1])
    # An untargeted moment may be a time or a count of iterations, whose noise excuses no other.
    shared = max((gap for name, gap in noise.items() if name == STATUS or name in targeted), default=0.0)
    warning = ""
    for before, after in pairs:
        for name, gap in gaps(before, after, least).items() if after.status != "timeout" else ():
            if gap > max(OTHER_MACHINE, BEYOND_NOISE * max(noise.get(name, 0.0), shared)):
                return _Finding(_change(before, after, name))
            if shared or (name in noise and not targeted):
                warning = UNSTEADY
            elif name not in noise:
                warning = warning or LAST_DIGITS
    return _Finding(warning=warning)


def _change(before: Evaluation, after: Evaluation, name: str) -> str:
    cause = after.message.strip().rpartition("\n")[2][:200] if name == STATUS else ""
    return f"at a stored point {in_words(before, after, name)}" + (cause and f" ({cause})")


def _without_reused(directory: RunDirectory, start: Start, change: str) -> str:
    """Empties the journal, so that the run begins at the other one's minima. Returns the warning."""
    warning = f"Nothing was reused, as the model has changed: {change}. {_causes(start)}"
    amend(directory, start.provenance, warnings=[warning])
    start.journal.clear()
    return warning


def _causes(start: Start) -> str:
    if upgraded := upgrades(start.provenance.get("imports", {}), start.journal.imports):
        return f"These packages have changed: {', '.join(upgraded)}. So may its data or environment."
    return "Look for data that was added or edited, an environment variable, a library, or state kept between calls."


def _refusal(directory: RunDirectory, start: Start, change: str) -> StaleMoments:
    if start.suspects:
        return StaleMoments(str(changed_model(directory, start.suspects)))
    causes = _causes(start)
    if has_only_reused(start):
        return StaleMoments(f"--reuse: the model has changed: {change}. {causes} Run without --reuse.")
    cure = "Undo the change, or start a new run with another --out."
    if start.baseline is not None:
        cure = "Undo the change, or sweep the spec, which estimates the baseline again."
    elif start.provenance["kind"] != "table":
        cure += " `smm resume --accept-changes` mixes them all the same."
    return StaleMoments(
        f"The model has changed since the run in {directory} began: {change}. {causes} "
        f"Old and new moments must not be mixed. {cure}"
    )
