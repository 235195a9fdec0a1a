"""From a spec to a Problem. Everything that can be checked without running the model is checked here."""

import json
import logging
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.limits import MAX_DATA_FILES, MAX_PARAMETERS
from estimation.model.loader import Signature, examined, load_model
from estimation.model.source import LIVE, ModelSource, existing_files, find_model, split_reference
from estimation.problem.parameters import Free, Parameters
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.table_inputs import for_weighting, spec_covariance, spec_matrix, spec_targets
from estimation.problem.targets import Targets
from estimation.problem.weighting import SCHEMES, Weighting, build_weighting, standard_errors
from estimation.spec.document import Document, read_document
from estimation.spec.keys import Spec
from estimation.spec.validation import validated

NO_WEIGHTING = Weighting("identity", np.zeros(0, bool), np.zeros(0))  # of a model that is only evaluated

_log = logging.getLogger("estimation")


def build_problem(document: Document, later: tuple[Path, ...] = (), with_models: bool = True) -> Problem:
    """`later` are the spec files of the stages that lead to this one through `after:`.

    Without its models, nothing is imported, and the problem can only score evaluations that are already stored.
    """
    if "targets" not in document.data and _frees_nothing(document.data.get("parameters")):
        document.data["targets"] = {}
    spec = validated(Spec, document)
    workdir = document.folder if spec.workdir is None else document.path("workdir", str(spec.workdir))
    options = document.typed_files(spec.options, ("options",), None if isinstance(spec.model, Mapping) else workdir)
    spec = spec.model_copy(update={"options": options})
    earlier = _earlier(document, spec, later, with_models)
    parameters, inherited = _parameters(document, spec, earlier)
    targets = spec_targets(document, spec.targets, bool(parameters.free))
    covariance = None
    if spec.covariance is not None and not _names_a_function(spec.covariance):
        covariance = spec_covariance(document, spec.covariance, targets)
    choice = weighting_choice(document, ("weighting",), spec.weighting, targets)
    first_step = weighting_choice(document, ("inference", "first_step"), spec.inference.first_step, targets)
    targets = for_weighting(document, targets, covariance, choice)
    with document.at("weighting"):
        weighting = build_weighting(choice, targets, covariance, first_step) if targets.names else NO_WEIGHTING
    model, covariance_function = _models(document, spec, workdir) if with_models else _placeholders(document, spec)
    problem = Problem(
        name=spec.name or _default_name(document, model),
        model=model,
        options=spec.options,
        parameters=parameters,
        targets=targets,
        covariance=covariance,
        covariance_function=covariance_function,
        weighting_choice=choice,
        first_step=first_step,
        weighting=weighting,
        simulation_ratio=spec.simulation_ratio,
        search=spec.search,
        evaluation=spec.evaluation,
        inference=spec.inference,
        seed=spec.seed,
        labels=tuple(spec.labels),
        parameter_labels={name: given.label for name, given in spec.parameters.items() if given.label},
        counterfactuals=spec.counterfactuals,
        earlier=earlier,
        inherited=inherited,
        sweep=spec.sweep,
        document=document,
        depth=len(later),
    )
    _check_settings(document, problem)
    return problem


def _frees_nothing(parameters: Any) -> bool:
    return isinstance(parameters, Mapping) and all(
        isinstance(entry, Real) or (isinstance(entry, Mapping) and "value" in entry) for entry in parameters.values()
    )


def _default_name(document: Document, model: ModelSource) -> str:
    if not document.source:
        return model.label.strip("<>") if model.kind == "object" else model.module or "model"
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


def _finished_stage(directory: Path) -> FinishedStage:
    try:
        result = json.loads((directory / "result.json").read_bytes())
        usable = result["status"] in ("converged", "budget") and isinstance(result["estimates"], dict)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"the result.json of the run in {directory} is damaged. `smm resume` rebuilds it.") from None
    if not usable:
        raise InputError(f"the run in {directory} has no estimate yet. Finish it with `smm resume`.")
    return FinishedStage(result.get("name", directory.name), result)


def _parameters(
    document: Document, spec: Spec, earlier: Problem | FinishedStage | None
) -> tuple[Parameters, tuple[str, ...]]:
    if len(spec.parameters) > MAX_PARAMETERS:
        place = document.place("parameters")
        raise InputError(f"{place}: {len(spec.parameters):,} parameters are past the limit of {MAX_PARAMETERS:,}.")
    entries: dict[str, Free | float] = {}
    for name, given in spec.parameters.items():
        if given.bounds is not None:
            entries[name] = Free(*given.bounds, given.start, given.scale == "log")
        elif given.value is not None:
            entries[name] = given.value
    passed_on = () if earlier is None else earlier.passes_on
    inherited = tuple(name for name in passed_on if name not in entries)
    _doubt_parameters(document, spec, passed_on)
    places = tuple(document.place("constraints", i) for i in range(len(spec.constraints)))
    parameters = Parameters(entries | dict.fromkeys(inherited, np.nan), tuple(spec.constraints), places)
    if earlier is not None and inherited and spec.constraints:  # check them now, with the earlier estimates unknown
        replace(parameters, entries=entries | {name: Free(-1e9, 1e9) for name in inherited}).space  # noqa: B018
    return parameters, inherited


def _doubt_parameters(document: Document, spec: Spec, passed_on: Collection[str]) -> None:
    """Warns of what is allowed but seldom meant. A model cannot be asked which parameters it reads."""
    typed = [name for name in spec.parameters if ("parameters", name) in document.overridden]
    listed = [*(name for name in spec.parameters if ("parameters", name) in document.lines), *passed_on]
    for name in typed:
        if listed and name not in listed:
            _log.warning(
                f"{document.place('parameters', name)} adds '{name}', which the spec does not list. Unless the model "
                f"reads that name, it has no effect. {suggestion(name, listed)}"
            )
    for name, given in spec.parameters.items():
        if re.search(r"\$[^$]*[\\\a-\r][a-zA-Z][^$]*\$", given.label or ""):  # in double quotes, \beta has a backspace
            _log.warning(
                f"{document.place('parameters', name, 'label')}: the label of '{name}' looks like LaTeX, but labels "
                "are printed as text. Write the letter itself, as in β or σ₁."
            )


def weighting_choice(document: Document, keys: tuple[str, ...], given: Any, targets: Targets) -> str | Array | None:
    """A scheme's name, or the user's matrix in the targets' order."""
    if isinstance(given, str) and given == "optimal" and _names_a_function(document.data.get("covariance")):
        place = document.place(*keys)
        raise InputError(f"{place}: optimal weights need a fixed covariance, and this is a function. Choose two_step.")
    if given is None or (isinstance(given, str) and given in SCHEMES):
        return given
    if isinstance(given, str) and not Path(given).suffix:
        place, dotted = document.place(*keys), ".".join(keys)
        raise InputError(
            f"{place}: {dotted} cannot be '{given}'. {suggestion(given, SCHEMES)} A matrix file also works."
        )
    return spec_matrix(document, keys, given, targets)


def _names_a_function(given: Any) -> bool:
    return callable(given) or (isinstance(given, str) and (bool(split_reference(given)[1]) or given.startswith(LIVE)))


def _placeholders(document: Document, spec: Spec) -> tuple[ModelSource, ModelSource | None]:
    absent = ModelSource("object", document.folder)
    return absent, absent if _names_a_function(spec.covariance) else None


def _models(document: Document, spec: Spec, workdir: Path) -> tuple[ModelSource, ModelSource | None]:
    if not workdir.is_dir():
        raise InputError(f"{document.place('workdir')}: workdir: there is no folder {workdir}.")
    if isinstance(spec.model, Mapping) and spec.model and all(isinstance(v, Real) for v in spec.model.values()):
        raise InputError(f"{document.place('model')}: these are moments. Give the function itself, without calling it.")
    variants = [*spec.counterfactuals.values(), *spec.sweep.cases.values()]
    values = [spec.options, [v.options for v in variants], [axis.values for axis in spec.sweep.options.values()]]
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

    def source(key: str, given: Any) -> ModelSource:
        with document.at(key):
            given = document.located(given)
            found = replace(find_model(given, document.folder_for(key, given), workdir), folders=folders)
            return examined(found.including(data).with_options(values))

    model = source("model", spec.model)
    covariance = source("covariance", spec.covariance) if _names_a_function(spec.covariance) else None
    sources = [model] if covariance is None else [model, covariance]
    check_options(document, ("options",), spec.options, sources)
    for name, counterfactual in spec.counterfactuals.items():
        check_options(document, ("counterfactuals", name, "options"), counterfactual.options, [model])
    for each in sources:
        required = [] if each.kind == "command" else Signature(load_model(each).function(each)).required
        if missing := [name for name in required if name not in spec.options]:
            raise InputError(
                f"{document.place('model')}: {each.label} needs the argument '{missing[0]}'. Give it under `options`. "
                "Parameters arrive together, as a dict in the first argument."
            )
    return model, covariance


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


def check_parameter(document: Document, keys: tuple[str, ...], name: str, names: tuple[str, ...]) -> None:
    if name not in names:
        raise InputError(
            f"{document.place(*keys, name)}: there is no parameter '{name}'. {suggestion(name, names)} "
            "Each parameter that is changed must be listed under `parameters`."
        )


def _check_settings(document: Document, problem: Problem) -> None:
    for name, counterfactual in problem.counterfactuals.items():
        for parameter in counterfactual.parameters:
            check_parameter(document, ("counterfactuals", name, "parameters"), parameter, problem.parameters.names)
    free, inference = problem.parameters.free, problem.inference
    for name in () if isinstance(inference.profiles, bool) else inference.profiles:
        if name not in free:
            place = document.place("inference", "profiles")
            raise InputError(f"{place}: there is no free parameter '{name}' to profile. {suggestion(name, free)}")
    if free and problem.budget < 1:
        place = document.place("search", "max_evaluations")
        raise InputError(f"{place}: max_evaluations is below evaluation.replications, the cost of one point. Raise it.")
    if (inference.bootstrap or inference.monte_carlo) and not has_errors(problem):
        raise InputError(f"{document.place('inference')}: drawing new targets needs their `se` or a `covariance`.")
    if problem.weighting.kind in ("two_step", "iterated") and not has_errors(problem):
        raise InputError(f"{document.place('weighting')}: {problem.weighting.kind} weighting needs a `covariance`.")


def has_errors(problem: Problem) -> bool:
    known = np.isfinite(standard_errors(problem.targets, problem.covariance))[problem.weighting.used].all()
    return bool(known) or problem.covariance_function is not None
