"""What the Python functions return: a view of a run directory. Opening one never runs the model or any stored code."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from estimation import result_types as types
from estimation.errors import InputError, suggestion
from estimation.record.addition import unfinished_addition
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json
from estimation.record.history import read_history
from estimation.report import tables, terminal
from estimation.report.sweep_summary import sweep_summary
from estimation.result_types import Record

if TYPE_CHECKING:
    import pandas as pd

    from estimation.workflows.unfinished import Unwritten


class _Text(str):
    """Text that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


class Result:
    """An estimation. Every key of result.json is an attribute: `estimates`, `loss`, `standard_errors` and so on."""

    format: int
    """The version of the stored format."""
    name: str
    """The spec's name."""
    status: types.Status
    """How the run ended."""
    reason: str
    """Why it ended, as a sentence."""
    provisional: bool
    """Whether the run has not ended, and this is its best minimum so far, with errors from the search's own points."""
    ended_by: Literal["max_time", "finish"] | None
    """What cut the search or later work short, if `search.max_time` or `smm finish` did."""
    loss: float | types.MaybeNone
    """The weighted sum of squared misses at the estimate, with any priors' part; None if no point succeeded."""
    labels: list[str]
    """What the spec says of its own results, such as that the targets are made up."""
    warnings: list[str]
    """Everything that qualifies the result. Read these first."""
    estimates: dict[str, float]
    """The free parameters at the best point."""
    bounds: dict[str, list[float | types.MaybeNone]]
    """Each free parameter's lower and upper bound, with None for an open side."""
    log_scale: list[str]
    """The parameters that are searched on a log scale."""
    fixed: dict[str, float]
    """The parameters that the spec holds fixed."""
    inherited: dict[str, float]
    """The parameters that an earlier stage estimated."""
    moments: types.Numbers
    """All the model's moments at the estimate."""
    targets: dict[str, float]
    """The data's moments, as given."""
    untargeted: list[str]
    """The moments that are neither in the loss nor exact targets."""
    target_labels: dict[str, str]
    """The labels of targets that have one."""
    target_standard_errors: types.Numbers | types.MaybeNone
    """The targets' own errors, if any were given."""
    target_latex: dict[str, str]
    """The symbols of targets that have one, without dollars."""
    target_groups: dict[str, str]
    """The panel that each target stands in, if it was given one."""
    parameter_labels: dict[str, str]
    """The labels of parameters that have one."""
    parameter_latex: dict[str, str]
    """The symbols of parameters that have one, without dollars."""
    parameter_groups: dict[str, str]
    """The panel that each parameter stands in, if it was given one."""
    weighting: str
    """The kind of weighting that was minimised."""
    loss_formula: str
    """How the targets' weights enter the loss. Empty if each is 0 or 1."""
    evaluations: int
    """Distinct evaluations of the model, inference included."""
    rounds: int
    """The rounds that those came in."""
    failures: dict[str, int]
    """How many evaluations failed, by status."""
    failure_regions: dict[str, types.FailureRegion]
    """Where each kind of failure lies."""
    minima: list[types.Minimum]
    """The distinct minima that the search found, best first."""
    standard_errors: types.Numbers | types.MaybeNone
    """Of the estimates. They need the targets' errors or covariance."""
    uncorrected_standard_errors: types.Numbers | types.MaybeNone
    """The textbook's, for comparing with other programs. They leave out what `interval_note` names."""
    worst_case_standard_errors: types.Numbers | types.MaybeNone
    """The largest errors that any correlations among the targets could give."""
    confidence_level: float | types.MaybeNone
    """The coverage of the intervals."""
    confidence_intervals: types.Intervals | types.MaybeNone
    """The low and the high end for each estimate, within its bounds: the hull of its set, if it has one."""
    confidence_sets: dict[str, list[list[float]]] | types.MaybeNone
    """For the estimates whose interval comes from the loss: the pieces of the set, each a low and a high end."""
    interval_methods: dict[str, Literal["wald", "profile"]] | types.MaybeNone
    """Which method gave each interval."""
    interval_note: str | types.MaybeNone
    """Why, and what the errors allow for, in a line."""
    degrees_of_freedom: types.Numbers | types.MaybeNone
    """Of each Wald interval's t quantile. None where it is the normal's."""
    covariance_dof: float | types.MaybeNone
    """Of the targets' covariance, if the errors allow for its being an estimate."""
    simulation_ratio: float | types.MaybeNone
    """The one that the errors go by: as stated, or as the seeds measured it."""
    estimate_covariance: types.Table | types.MaybeNone
    """Among the estimates that have errors, an earlier stage's included."""
    correlations: types.Table | types.MaybeNone
    """Among the estimates."""
    inherited_errors: dict[str, types.InheritedError] | types.MaybeNone
    """The errors that were carried over from an earlier stage, or from a fixed parameter's `se`."""
    j_test: types.JTest | types.MaybeNone
    """The test of the over-identifying restrictions."""
    worst_case_j_test: types.JTest | types.MaybeNone
    """The same, however the targets are correlated. Only for targets with errors and no covariance."""
    efficient_selection: dict[str, types.Selection] | types.MaybeNone
    """For such targets: each parameter's estimate with the least worst-case error."""
    tests: dict[str, types.JTest | types.MaybeNone] | types.MaybeNone
    """The Wald tests that `inference.tests` asked for, by name."""
    moment_fit: dict[str, types.MomentFit] | types.MaybeNone
    """Each moment's error, its miss and its share of the loss."""
    sensitivity: types.Table | types.MaybeNone
    """d estimate / d target, by parameter and moment."""
    elasticities: types.Table | types.MaybeNone
    """The same as elasticities."""
    fixed_sensitivity: types.Table | types.MaybeNone
    """d estimate / d fixed parameter."""
    fixed_elasticities: types.Table | types.MaybeNone
    """The same as elasticities."""
    informativeness: types.Informativeness | types.MaybeNone
    """What each target does for each estimate's precision."""
    identification: types.Identification | types.MaybeNone
    """The parameters that are not pinned down, or are on a bound or a constraint."""
    jacobian: types.Jacobian | types.MaybeNone
    """The slopes of the moments at the estimate, and how well they are known."""
    profiles: dict[str, types.Profile] | types.MaybeNone
    """The least loss at several values of a parameter, if asked for."""
    bootstrap: types.Bootstrap | types.MaybeNone
    """Estimates for targets drawn around the data's, if asked for."""
    monte_carlo: types.MonteCarlo | types.MaybeNone
    """Estimates for targets drawn around the fit, if asked for."""
    counterfactuals: dict[str, dict[str, types.Effect]]
    """By counterfactual and moment."""
    counterfactual_parameters: dict[str, dict[str, types.Effect]]
    """By counterfactual: the parameters that were chosen or solved for."""
    counterfactual_settings: dict[str, types.CounterfactualSettings]
    """For each best policy, its goal and the limits that it is on. For each point of a curve, its place."""
    blocks: dict[str, types.Block]
    """The parameters that the model gets as arrays or dicts."""
    conditions: dict[str, types.Condition]
    """How nearly each exact target, equilibrium condition and constraint on a moment holds."""
    coarse: types.Coarse | types.MaybeNone
    """With `search.coarse`: that model's estimates, and the `changes` from them to the real one's."""
    priors: dict[str, types.Prior]
    """By parameter, with each prior's part of the loss. The rest is the data's."""
    nothing_to_resume: bool
    """Present only if the run failed before any point succeeded."""
    directory: Path
    """The run's folder."""

    def __init__(self, directory: Path, record: Record, history: "Unwritten | None" = None) -> None:
        self.directory = directory
        self._record = record
        self._unwritten = history

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            record = self.__dict__.get("_record", {})
            if name not in record:
                raise AttributeError(f"A result has no '{name}'. {suggestion(name, record)}")
            return record[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._record]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from estimation.report.notebook import notebook_html

        return notebook_html(self._record)

    @cached_property
    def figures(self) -> dict[str, Any]:
        """The report's charts as matplotlib figures, by name: 'estimates', 'fit', 'sensitivity' and so on."""
        from estimation.report.evaluations import Evaluations
        from estimation.report.figures import draw
        from estimation.report.outputs import CHARTS, charts_of

        points = Evaluations.of(self.history, list(self.bounds))
        return {chart.name: draw(chart) for name in CHARTS for chart in charts_of(name, self._record, points)}

    @cached_property
    def outputs(self) -> Mapping[str, Any]:
        """What the spec's `outputs` gave, by name: DataFrames, arrays, and for a figure the path of its PNG.

        Those of a counterfactual are called 'counterfactual/name'.
        """
        from estimation.record.output_files import Outputs, stored_outputs

        return Outputs(stored_outputs(RunDirectory(self.directory), self.estimates))

    @cached_property
    def history(self) -> "pd.DataFrame":
        """A row for each point, in the order asked: round, stage, status, loss, parameters, moments."""
        return self._unwritten.frame() if self._unwritten else read_history(RunDirectory(self.directory).history)

    def summary(self) -> str:
        """The tables that `smm run` prints, and the warnings."""
        return _Text("\n\n".join(filter(None, [printed(self._record), terminal.notes(self.warnings, "Warning: ")])))

    def test(self, *equalities: str) -> types.JTest:
        """The Wald test that these all hold, as in `test("a == b", "c == 0")`. They may name moments too."""
        from estimation.inference.hypotheses import wald_test

        return wald_test(self._record, equalities)

    def study(self) -> Any:
        """The history as an Optuna study, for `optuna.visualization`."""
        from estimation.search.optuna_adapter import as_study

        names, history = list(self.bounds), self.history
        lower, upper = np.array(list(self.bounds.values()), float).T
        columns = [f"parameter.{name}" if f"parameter.{name}" in history else name for name in names]
        logged = [name in self.log_scale for name in names]
        x = history[columns].to_numpy(float)
        lower, upper = np.where(np.isnan(lower), x.min(axis=0), lower), np.where(np.isnan(upper), x.max(axis=0), upper)
        return as_study(names, lower, upper, logged, x, history["loss"].to_numpy(float))


class Sweep(Result):
    """A sweep. It has the attributes of its baseline, and `cells`: what each cell found, by name."""

    cells: dict[str, types.Cell]
    """What each cell found, by its name. The first is the baseline."""
    breakdown: dict[str, dict[str, types.Breakdown]]
    """By counterfactual and moment, if the sweep asks for it."""

    @cached_property
    def table(self) -> "pd.DataFrame":
        """sweep.csv: a row for each cell."""
        import pandas as pd

        header, rows = tables.sweep(self._record)
        return pd.DataFrame([[np.nan if value is None else value for value in row] for row in rows], columns=header)

    @property
    def baseline(self) -> Result:
        record = self._record.copy()
        del record["cells"]
        record.pop("breakdown", None)
        return Result(self.directory, record)


def printed(record: Record) -> str:
    return terminal.summary(record) + (f"\n\n{sweep_summary(record)}" if "cells" in record else "")


def load(directory: str | os.PathLike[str]) -> Result:
    """The run in a directory. One that is going, or was killed, has the status `interrupted` and its best point.

    Once that is a polished minimum, it is `provisional` and has standard errors.

    A run that has once finished keeps that result, with a warning, until any work that was added to it has ended.
    """
    run = RunDirectory.existing(directory)
    record, history = stored(run)
    return (Sweep if "cells" in record else Result)(run.path, record, history)


def stored(run: RunDirectory) -> tuple[Record, "Unwritten | None"]:
    """The run's result; and its history, if that has yet to be written to a file."""
    if (read_json(run.provenance) or {}).get("kind") == "table":
        raise InputError(f"{run} holds a table of evaluations and no estimate. Read its tables/cases.csv.")
    if addition := unfinished_addition(run):
        return cast(Record, addition.result), None
    record = cast(Record | None, read_json(run.result))
    if record is None or _is_outdated(run, record):
        from estimation.workflows.unfinished import best_so_far

        return best_so_far(run)
    return record, None


def _is_outdated(run: RunDirectory, record: Record) -> bool:
    """Whether the run was taken up again since this result, and has not written the next."""
    is_going = run.read_progress().get("state") == "running"
    if not is_going or record["status"] == "interrupted":
        return is_going
    return run.journal.exists() and run.journal.stat().st_mtime_ns > run.result.stat().st_mtime_ns
