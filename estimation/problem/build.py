"""From a spec to a Problem. Everything that can be checked without running the model is checked here."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.limits import MAX_DATA_FILES
from estimation.model import regressions
from estimation.model.flatten import flatten
from estimation.model.source import LANGUAGES, LIVE, ModelSource, existing_files, find_model, split_reference
from estimation.problem.conditions import check_conditions, spec_equilibrium
from estimation.problem.hypotheses import check_hypotheses
from estimation.problem.joint_covariance import EarlierTarget, spec_dof, spec_joint
from estimation.problem.parameter_inputs import check_starts, spec_parameters
from estimation.problem.parameter_table import read_parameters
from estimation.problem.parameters import Free
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.scenario_inputs import spec_scenarios
from estimation.problem.table_inputs import for_weighting, spec_covariance, spec_matrix, spec_targets
from estimation.problem.targets import Targets
from estimation.problem.weighting import FUNCTION, NO_WEIGHTING, SCHEMES, STEPWISE, build_weighting, standard_errors
from estimation.spec.document import Document, read_document
from estimation.spec.keys import Case, Spec
from estimation.spec.policy import Policy
from estimation.spec.validation import validated

COARSE = ("search", "coarse")
FUNCTION_KEYS = ("covariance", "weighting")  # each may name a function of the parameters


def build_problem(document: Document, later: tuple[Path, ...] = (), with_models: bool = True) -> Problem:
    """`later` are the spec files of the stages that lead to this one through `after:`.

    Without its models, nothing is imported, and the problem can only score evaluations that are already stored.
    """
    _read_parameter_table(document)
    if "targets" not in document.data and _frees_only_prices(document.data):
        document.data["targets"] = {}
    _take_regression(document)
    spec = validated(Spec, document)
    workdir = document.folder if spec.workdir is None else document.path("workdir", str(spec.workdir))
    options = document.typed_files(spec.options, ("options",), None if isinstance(spec.model, Mapping) else workdir)
    cheap = document.typed_files(spec.search.coarse, COARSE, None if isinstance(spec.model, Mapping) else workdir)
    search = spec.search.model_copy(update={"coarse": cheap}) if cheap else spec.search
    spec = spec.model_copy(update={"options": options, "search": search})
    earlier = _earlier(document, spec, later, with_models)
    parameters, inherited, parameter_labels = spec_parameters(document, spec, earlier)
    equilibrium = spec_equilibrium(document, spec.equilibrium, parameters)
    targets = spec_targets(document, spec.targets, bool(parameters.free.keys() - equilibrium.keys()))
    parameters = replace(parameters, moments=targets.names)
    covariance = None
    if spec.covariance is not None and not _names_a_function(spec.covariance):
        covariance = spec_covariance(document, spec.covariance, targets)
    joint = spec_joint(document, spec, targets, covariance, _earlier_targets(earlier))
    choice = (
        FUNCTION
        if _names_a_function(spec.weighting)
        else weighting_choice(document, ("weighting",), spec.weighting, targets)
    )
    first_step = weighting_choice(document, ("inference", "first_step"), spec.inference.first_step, targets)
    targets = for_weighting(document, targets, covariance, choice)
    needs_rows = ""
    try:
        with document.at("weighting"):
            weighting = build_weighting(choice, targets, covariance, first_step) if targets.names else NO_WEIGHTING
    except InputError as error:
        if choice is not None or spec.covariance is not None or targets.se is not None:
            raise
        # Targets of zero with no errors have no default weighting, unless the model's rows give one.
        choice, needs_rows = "two_step", str(error)
        with document.at("weighting"):
            weighting = build_weighting(choice, targets, covariance, first_step)
    model, functions = _models(document, spec, workdir) if with_models else _placeholders(document, spec)
    problem = Problem(
        name=spec.name or _default_name(document, model),
        model=model,
        options=spec.options,
        parameters=parameters,
        targets=targets,
        covariance=covariance,
        covariance_dof=spec_dof(document, spec, covariance),
        joint=joint,
        takes_seed=not with_models or model.model.takes_seed(),
        covariance_function=functions.get("covariance"),
        weighting_function=functions.get("weighting"),
        outputs=functions.get("outputs"),
        equilibrium=equilibrium,
        weighting_choice=choice,
        first_step=first_step,
        weighting=weighting,
        simulation_ratio=spec.simulation_ratio,
        search=spec.search,
        evaluation=spec.evaluation,
        inference=spec.inference,
        seed=spec.seed,
        labels=tuple(spec.labels),
        declared=spec,
        parameter_labels=parameter_labels,
        counterfactuals=spec_scenarios(document, spec.counterfactuals, parameters, equilibrium),
        earlier=earlier,
        inherited=inherited,
        sweep=spec.sweep,
        document=document,
        depth=len(later),
    )
    problem = replace(problem, needs_rows=needs_rows or _want_of_errors(document, problem))
    if problem.needs_rows and with_models and not model.model.may_return_rows:
        raise InputError(problem.needs_rows)
    _check_settings(document, problem)
    return problem


def _read_parameter_table(document: Document) -> None:
    """Put the table's items in the place of its name, and then make the changes that flags and keywords ask for."""
    if isinstance(file := document.data.get("parameters"), str | os.PathLike):
        if not (path := document.path("parameters", file)).is_file():
            raise InputError(
                f"{document.place('parameters')}: parameters: there is no file {path}. Paths are relative to the spec."
            )
        document.files.append(path)
        document.overridden.pop(("parameters",), None)
        document.data["parameters"] = read_parameters(document, Path(os.path.relpath(path)))
        for change in document.parameter_changes:
            change()


def _take_regression(document: Document) -> None:
    """A fitted regression as the targets stands for its coefficients, and for their covariance unless one is given."""
    data = document.data
    with document.at("targets"):
        if isinstance(fit := data.get("targets"), Mapping | list | tuple):
            if any(map(regressions.is_regression, fit.values() if isinstance(fit, Mapping) else fit)):
                raise InputError(
                    "a regression among other targets does not say how it is correlated with them. Compute them all in "
                    "one function, and give that to estimation.moments_from_data."
                )
        elif regressions.is_regression(fit):
            try:
                names, values = flatten(fit)
            except (TypeError, ValueError) as error:
                raise InputError(str(error)) from None
            data["targets"] = dict(zip(names, values.tolist(), strict=True))
            if data.get("covariance") is None:
                if (matrix := regressions.covariance(fit)) is None:
                    raise InputError(
                        "this fit gives no covariance in the order of its coefficients. Give `covariance` too."
                    )
                data["covariance"] = (matrix + matrix.T) / 2


def _frees_only_prices(data: Mapping[str, Any]) -> bool:
    parameters, prices = data.get("parameters"), data.get("equilibrium")
    return isinstance(parameters, Mapping) and all(
        isinstance(entry, Real)
        or (isinstance(entry, Mapping) and "value" in entry)
        or (isinstance(prices, Mapping) and name in prices)
        for name, entry in parameters.items()
    )


def _default_name(document: Document, model: ModelSource) -> str:
    if not document.source:
        return model.model.default_name
    stem = Path(document.source).stem
    is_bundled = document.folder.parent.name == "experiments"
    return (document.folder.name + ("" if stem == "spec" else f"_{stem}")) if is_bundled else stem


def _earlier(
    document: Document, spec: Spec, later: tuple[Path, ...], with_models: bool
) -> Problem | FinishedStage | None:
    if spec.after is None:
        return None
    given = getattr(spec.after, "directory", spec.after)  # a Result stands for its run directory
    with document.at("after"):
        if not isinstance(given, str | os.PathLike):
            raise InputError("name the earlier stage's spec file, or the directory of its finished run.")
        path = document.path("after", given)
        if (path / "result.json").is_file():
            return _finished_stage(path)
        if not path.is_file():
            raise InputError(f"{path} is neither a spec nor the directory of a finished run.")
        if path.resolve() in later:
            raise InputError(f"{path.name} comes after itself. Stages must form a chain with a beginning.")
    earlier = read_document(Path(os.path.relpath(path)))
    earlier.code = document.code
    return build_problem(earlier, (*later, path.resolve()), with_models)


def _earlier_targets(earlier: Problem | FinishedStage | None) -> list[dict[str, EarlierTarget]]:
    """Those that counted in each earlier stage."""
    if earlier is None:
        return []
    if isinstance(earlier, FinishedStage):
        result = earlier.result
        errors, untargeted = result.get("target_standard_errors") or {}, set(result.get("untargeted", ()))
        values = {name: value for name, value in result.get("targets", {}).items() if name not in untargeted}
        return [{name: EarlierTarget(value, errors.get(name) or np.nan) for name, value in values.items()}]
    targets, errors = earlier.targets, standard_errors(earlier.targets, earlier.covariance)
    rows = zip(targets.names, targets.values, errors, earlier.weighting.used | targets.held, strict=True)
    own = {name: EarlierTarget(value, se) for name, value, se, counts in rows if counts}
    return [own, *_earlier_targets(earlier.earlier)]


def _finished_stage(directory: Path) -> FinishedStage:
    try:
        result = json.loads((directory / "result.json").read_bytes())
        usable = result["status"] in ("converged", "budget") and isinstance(result["estimates"], dict)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"the result.json of the run in {directory} is damaged. `smm resume` rebuilds it.") from None
    if not usable:
        raise InputError(f"the run in {directory} has no estimate yet. Finish it with `smm resume`.")
    return FinishedStage(result.get("name", directory.name), result)


def weighting_choice(document: Document, keys: tuple[str, ...], given: Any, targets: Targets) -> str | Array | None:
    """A scheme's name, or the user's matrix in the targets' order."""
    if isinstance(given, str) and given == "optimal" and _names_a_function(document.data.get("covariance")):
        place = document.place(*keys)
        raise InputError(f"{place}: optimal weights need a fixed covariance, and this is a function. Choose two_step.")
    if _names_a_function(given):
        raise InputError(
            f"{document.place(*keys)}: only `weighting` itself may be a function. Name a scheme or a matrix."
        )
    if given is None or (isinstance(given, str) and given in SCHEMES):
        return given
    if isinstance(given, str) and not Path(given).suffix:
        place, dotted = document.place(*keys), ".".join(keys)
        raise InputError(
            f"{place}: {dotted} cannot be '{given}'. {suggestion(given, SCHEMES)} A matrix file also works."
        )
    return spec_matrix(document, keys, given, targets.names)


def _names_a_function(given: Any) -> bool:
    if not isinstance(given, str):
        return callable(given)
    return bool(split_reference(given)[1]) or given.startswith(LIVE) or Path(given).suffix in LANGUAGES


def _placeholders(document: Document, spec: Spec) -> tuple[ModelSource, dict[str, ModelSource]]:
    absent = ModelSource("object", document.folder)
    return absent, {key: absent for key in FUNCTION_KEYS if _names_a_function(getattr(spec, key))}


def _models(document: Document, spec: Spec, workdir: Path) -> tuple[ModelSource, dict[str, ModelSource]]:
    if not workdir.is_dir():
        raise InputError(f"{document.place('workdir')}: workdir: there is no folder {workdir}.")
    if isinstance(spec.model, Mapping) and spec.model and all(isinstance(v, Real) for v in spec.model.values()):
        raise InputError(f"{document.place('model')}: these are moments. Give the function itself, without calling it.")
    variants: list[Policy | Case] = [*spec.counterfactuals.values(), *spec.sweep.cases.values()]
    values = [spec.options, [v.options for v in variants], [axis.values for axis in spec.sweep.options.values()]]
    values.append(spec.search.coarse)
    data: dict[str, Path] = {}
    folders = {}
    for i, entry in enumerate(map(str, spec.data)):
        files = sorted(islice((workdir / entry).rglob("*"), MAX_DATA_FILES + 1)) if (workdir / entry).is_dir() else []
        if len(files) > MAX_DATA_FILES:
            place = document.place("data", i)
            raise InputError(
                f"{place}: '{entry}' holds over {MAX_DATA_FILES:,} files, the limit. List those that are read."
            )
        listed = existing_files([entry, *(os.path.join(entry, f.relative_to(workdir / entry)) for f in files)], workdir)
        if not listed:
            raise InputError(f"{document.place('data', i)}: data: there is no file '{entry}' in {workdir}.")
        data |= listed
        folders[entry] = tuple(listed)

    def source(key: str, given: Any, default: str = "moments") -> ModelSource:
        with document.at(key):
            given = document.located(given)
            found = replace(find_model(given, document.folder_for(key, given), workdir, default), folders=folders)
            return found.including(data).with_options(values).model.examined()

    model = source("model", spec.model)
    functions = {key: source(key, getattr(spec, key)) for key in FUNCTION_KEYS if _names_a_function(getattr(spec, key))}
    if spec.outputs is not None:
        functions["outputs"] = source("outputs", spec.outputs, "outputs")
    sources = [model, *functions.values()]
    check_options(document, ("options",), spec.options, sources)
    check_options(document, COARSE, spec.search.coarse, [model])
    for name, counterfactual in spec.counterfactuals.items():
        check_options(document, ("counterfactuals", name, "options"), counterfactual.options, [model])
    for key, each in {"model": model, **functions}.items():
        required = each.model.required_options()
        if missing := [name for name in required if name not in spec.options]:
            raise InputError(
                f"{document.place(key)}: {each.label} needs the argument '{missing[0]}'. Give it under `options`. "
                "Parameters arrive together, as a dict in the first argument."
            )
    if spec.evaluation.warm_start:
        _check_warm_start(document, spec, model)
    return model, functions


def _check_warm_start(document: Document, spec: Spec, model: ModelSource) -> None:
    place = document.place("evaluation", "warm_start")
    if not model.model.takes_state():
        raise InputError(
            f"{place}: warm_start needs a Python model that names an argument `state`, as in moments(params, state) or "
            f"__call__(self, params, state), and {model.label} does not. Add the argument, or remove warm_start."
        )
    variants: list[Any] = [spec, spec.sweep, *spec.counterfactuals.values(), *spec.sweep.cases.values()]
    if "state" in spec.search.coarse or any("state" in each.options for each in variants):
        raise InputError(
            f"{place}: with warm_start, `state` is what a nearby point left. Give the option another name."
        )


def check_options(
    document: Document, keys: tuple[str, ...], options: Mapping[str, Any], sources: list[ModelSource]
) -> None:
    for name in options:
        place = document.place(*keys, name)
        if name == "seed":
            raise InputError(f"{place}: the seed is not an option. Write `seed:` at the top level of the spec.")
        if not any(source.accepted({name: None}) for source in sources):
            known = sorted(set().union(*(source.keywords or () for source in sources)))
            hint = suggestion(name, known) if known else "Add it to the function's signature, or remove it here."
            raise InputError(f"{place}: {sources[0].label} takes no option '{name}'. {hint}")


def _check_settings(document: Document, problem: Problem) -> None:
    parameters = problem.parameters
    if problem.inherited:  # check the constraints now, with the earlier estimates unknown
        unknown = {name: Free(-1e9, 1e9) for name in problem.inherited}
        replace(parameters, entries={**parameters.entries, **unknown}, blocks=()).kept  # noqa: B018
    elif parameters.free:
        check_starts(document, parameters)
        check_conditions(problem)
    free, inference = problem.parameters.free, problem.inference
    for name in () if isinstance(inference.profiles, bool) else inference.profiles:
        if name not in free:
            place = document.place("inference", "profiles")
            raise InputError(f"{place}: there is no free parameter '{name}' to profile. {suggestion(name, free)}")
    for name, texts in inference.tests.items():
        with document.at("inference", "tests", name):
            estimated = [*free, *problem.inherited, *parameters.errors, *problem.targets.names]
            check_hypotheses(texts, estimated, parameters.fixed)
    if free and problem.budget < 1:
        place = document.place("search", "max_evaluations")
        raise InputError(f"{place}: max_evaluations is below evaluation.replications, the cost of one point. Raise it.")


def _want_of_errors(document: Document, problem: Problem) -> str:
    """Why the problem cannot do without its targets' errors, if the spec gives none."""
    known = np.isfinite(standard_errors(problem.targets, problem.covariance))
    weighting, inference = problem.weighting, problem.inference
    if weighting.kind == "cue" and problem.covariance is None and problem.covariance_function is None:
        return (
            f"{document.place('weighting')}: cue weighting needs a model that returns Rows, or a `covariance` function."
        )
    if (
        known[weighting.used].all() and (weighting.used.any() or known.any())
    ) or problem.covariance_function is not None:
        return ""
    if inference.bootstrap or inference.monte_carlo:
        return f"{document.place('inference')}: drawing new targets needs their `se` or a `covariance`."
    return f"{document.place('weighting')}: {weighting.kind} weighting needs a `covariance`." * (
        weighting.kind in STEPWISE
    )
