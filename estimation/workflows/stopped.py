"""What a run leaves behind when it is stopped or fails."""

from estimation.errors import InputError
from estimation.estimator.stages import Stage
from estimation.record.addition import how_to_go_on
from estimation.record.directory import RunDirectory
from estimation.record.journal import Journal
from estimation.workflows.saving import save
from estimation.workflows.unfinished import add_stored


def save_unfinished(
    directory: RunDirectory,
    stages: list[Stage],
    journal: Journal,
    notes: list[str],
    error: BaseException,
    is_untried: bool,
) -> None:
    """`is_untried`: it was resumed and evaluated nothing, so the error says nothing against the stored work."""
    if isinstance(error, KeyboardInterrupt):
        if directory.damaged_result.is_file():  # the history and the tables may be those of a finished run
            return
        if stages[-1].fit is None:
            add_stored(stages[-1], journal, {setup.key: setup for setup in stages[-1].problem.searched.setups})
        reason = f"The run was stopped. {how_to_go_on(directory)} continues it."
        if stages[-1].problem.coarse and stages[-1].log.statuses and not stages[-1].log.trials:
            reason += " Its search had not left the coarse model, so there is no point of the real one to show."
        save(directory, stages, {}, notes, ("interrupted", reason))
    else:
        first = stages[0].log
        is_hopeless = not first.has_succeeded and (
            bool(first.statuses) or (isinstance(error, InputError) and not is_untried)
        )
        save(directory, stages, {"nothing_to_resume": True} if is_hopeless else {}, notes, ("failed", str(error)))
