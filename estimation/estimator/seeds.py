"""Whether the seed reaches the model. If not, replications and a sweep over seeds promise more than they give."""

from dataclasses import replace

from estimation.estimator.comparison import difference
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.trials import Trial
from estimation.execution.tasks import Task
from estimation.notices import Kind

AVERAGING = 1e-13  # relative; the mean of equal numbers may differ from them by this much
USE_THE_SEED = "If the model simulates, draw its shocks from its `seed` argument."


def gives_same_moments(evaluator: Evaluator, trial: Trial) -> Task[bool]:
    """Whether the evaluator's problem gives the trial's moments at the trial's point."""
    (again,) = yield from evaluator.evaluate(trial.values[None], "checking", targeted=False)
    return not difference(trial, again, AVERAGING)


def check_replications(evaluator: Evaluator, best: Trial) -> Task[None]:
    """Compares the mean of the replications with the first, which the journal already has."""
    problem = evaluator.problem
    if (count := problem.evaluation.replications) == 1:
        return
    first = replace(problem, evaluation=problem.evaluation.model_copy(update={"replications": 1}))
    if (yield from gives_same_moments(Evaluator(first, TaskLog(has_succeeded=True)), best)):
        evaluator.log.warn(
            Kind.ASSUMPTION(
                f"The {count} replications give the same moments, so they remove no noise, and a simulation_ratio that "
                f"counts them all makes the errors too small. {USE_THE_SEED}"
            )
        )
