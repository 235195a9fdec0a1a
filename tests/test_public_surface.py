"""Everything that a release promises, written out. A line here may be added to, but not changed or taken away."""

import importlib
import inspect
import json
import re
from collections import defaultdict
from contextlib import chdir
from typing import Any, Literal, get_args, get_origin, get_type_hints, is_typeddict

import pandas as pd
import pytest
from typer.main import get_command

import estimation
from estimation import result_types
from estimation.cli import app
from estimation.launch.config import KINDS
from estimation.spec.keys import MatrixFile, Spec, TargetsFile
from tests.helpers import HERE, QUIETLY, REPOSITORY, Project

FLAGS = "out=None, workers=None, address=None, tracking=None"
FUNCTIONS = {
    "estimate": "model, parameters, targets, **keywords",
    "run": f"spec, *, {FLAGS}, reuse=None, start_from=None, set=None, **keys",
    "sweep": f"spec, parameters=None, targets=None, *, leave_one_out=False, {FLAGS}, reuse=None, "
    "start_from=None, set=None, **keys",
    "evaluate": "spec, at=None, *, set=None, **keys",
    "tabulate": f"model, cases, *, {FLAGS}, **keys",
    "load": "directory",
    "moments_from_data": "frame, function, *, cluster=None, weights=None, method='auto', draws=None, "
    "block_length=None, lags=None, seed=0",
    "read_table": "path, *, text=(), numbers=(), optional=()",
    "Rows": "values, cluster=None, lags=None",
}
ERRORS = {"Infeasible": Exception, "InputError": ValueError, "RunError": RuntimeError}
ATTRIBUTES = {  # beside the keys of result.json
    "Result": "directory figures outputs history study summary test",
    "Sweep": "directory figures outputs history study summary test baseline table",
}
DATA_MOMENTS = "targets covariance standard_errors method covariance_dof"

COMMANDS = {
    "init": "[EXPERIMENT] --out --language --schema",
    "examples": "",
    "evaluate": "SPEC --at --set --json",
    "check": "SPEC --workers --seconds --set --json",
    "run": "SPEC --out --workers --address --set --tracking --reuse --start-from --json",
    "sweep": "SPEC --out --workers --address --set --tracking --reuse --start-from --json --targets --leave-one-out",
    "finish": "DIR --workers --address --set --tracking --json",
    "resume": "DIR --workers --address --set --tracking --accept-changes --retry-failed --json",
    "report": "DIR... --out",
    "export": "DIR --out",
    "replicate": "PAPER --out --workers --address --tracking",
    "ui": "--tracking --port",
    "sync": "DIR --tracking",
    "submit": "SPEC --cluster --out --sweep --targets --leave-one-out --set --tracking --reuse --start-from --dry-run",
    "status": "DIR",
    "logs": "DIR --follow -f",
    "cancel": "DIR",
    "fetch": "DIR --json",
}
ENVIRONMENT = "SMM_CACHE_DIR SMM_FIGURES SMM_START_TIMEOUT"

# By the path of the block that holds them. A * is a name of the user's, or a place in a list.
SPEC_KEYS = {
    "": "name labels model workdir data options parameters constraints targets covariance weighting simulation_ratio "
    "covariance_dof search evaluation inference seed after counterfactuals sweep equilibrium outputs",
    "parameters.*": "bounds start scale value label se prior size names order simplex covariance latex group",
    "parameters.*.prior": "mean sd",
    "search": "method max_evaluations max_time width starts local sampler sampler_settings trials coarse",
    "evaluation": "timeout cpus gpus replications warm_start",
    "inference": "enabled level first_step fixed_parameters profiles bootstrap monte_carlo sets seeds tests",
    "counterfactuals.*": "parameters options maximize minimize over equilibrium",
    "counterfactuals.*.equilibrium.*": "moment bounds",
    "sweep": "targets parameters options tables cases leave_one_out weighting seeds combine inference breakdown",
    "sweep.targets.*": "scale values se",
    "sweep.parameters.*": "scale values se",
    "sweep.options.*": "values",
    "sweep.cases.*": "targets parameters options",
}
FILE_KEYS = {MatrixFile: "file sheet variable", TargetsFile: "file sheet variable columns"}
RENTED = "kind max_nodes cpus_per_node time idle_minutes image packages"
CLUSTER_KEYS = {
    "slurm": "kind nodes cpus_per_node time partition account qos memory sbatch setup python max_requeues "
    "start_timeout host folder worker_jobs container",
    "ray_jobs": "kind address token_file workers python folder install packages environment",
    "cloud": f"{RENTED} provider region zone project machine head_machine spot disk_gb setup node_config",
    "kuberay": f"{RENTED} memory namespace context install worker_pod",
}

RESULT_KEYS = {
    "": "format name status reason provisional ended_by "
    "loss labels warnings estimates bounds log_scale fixed inherited moments targets "
    "untargeted target_labels target_standard_errors parameter_labels weighting loss_formula evaluations rounds "
    "target_latex target_groups parameter_latex parameter_groups "
    "failures failure_regions minima standard_errors worst_case_standard_errors confidence_level confidence_intervals "
    "estimate_covariance correlations inherited_errors j_test moment_fit sensitivity elasticities fixed_sensitivity "
    "fixed_elasticities informativeness identification jacobian profiles bootstrap monte_carlo counterfactuals "
    "confidence_sets interval_methods interval_note degrees_of_freedom covariance_dof simulation_ratio tests "
    "uncorrected_standard_errors worst_case_j_test efficient_selection "
    "counterfactual_parameters counterfactual_settings blocks conditions priors coarse",
    "failure_regions.*": "points example where",
    "minima.*": "loss starts estimates",
    "inherited_errors.*": "se worst_case_se",
    "j_test": "statistic dof p_value",
    "moment_fit.*": "se misfit misfit_se worst_case_misfit_se loss_share",
    "informativeness": "noise noise_if_optimal removal removal_if_optimal weight",
    "identification": "unidentified flat_directions on_bound on_constraint",
    "jacobian": "slopes steps relative_errors rough",
    "profiles.*": "values loss",
    "bootstrap": "draws estimates standard_errors confidence_intervals counterfactuals counterfactual_parameters",
    "bootstrap.counterfactuals.*.*": "se change_se interval change_interval",
    "monte_carlo": "draws estimates standard_errors bias coverage loss_p_value",
    "counterfactuals.*.*": "value se change change_se",
}
SWEEP_KEYS = RESULT_KEYS | {
    "": RESULT_KEYS[""] + " cells breakdown",
    "cells.*": "status reason loss evaluations changes estimates parameters targets moments predicted jumped "
    "counterfactuals counterfactual_parameters standard_errors j_test",
    "cells.*.counterfactuals.*.*": "value se change change_se",
}
INNER_KEYS = {  # under those keys that the study below leaves empty
    result_types.Block: "shape names rule",
    result_types.Condition: "gap binds target price",
    result_types.Selection: "estimate se targets",
    result_types.CounterfactualSettings: "maximize minimize over equilibrium lies_on on_limit curve along value scale",
    result_types.Breakdown: "status reason change distance change_there moves targets estimates evaluations",
    result_types.Prior: "mean sd loss",
}
EVALUATION_KEYS = "status message loss parameters moments targets untargeted labels seconds"
CHECK_KEYS = {
    "": "ok stages",
    "stages.*": "name problems warnings not_checked",
}  # beside measurements, which may change
COLUMNS = {  # of the study below, in order
    "history.csv": "round stage status loss beta kappa rho sigma gamma vacancy_rate eviction_rate rent wage",
    "sweep.csv": "cell status loss evaluations beta kappa rho sigma gamma target.vacancy_rate target.eviction_rate "
    "target.rent target.wage target.growth predicted.beta predicted.kappa predicted.rho "
    "counterfactual.no_evictions.vacancy_rate counterfactual.no_evictions.eviction_rate "
    "counterfactual.no_evictions.rent counterfactual.no_evictions.wage change.no_evictions.vacancy_rate "
    "change.no_evictions.eviction_rate change.no_evictions.rent change.no_evictions.wage jumped reason",
    "tables/estimates.csv": "parameter estimate se interval_low interval_high worst_case_se",
    "tables/fit.csv": "moment label targeted target model model_se misfit misfit_se loss_share",
    "tables/fixed.csv": "parameter value se inherited",
    "tables/main_targets.csv": "parameter estimate moment target model sensitivity effect unit",
    "tables/sensitivity.csv": "moment beta kappa rho",
    "tables/counterfactuals.csv": "counterfactual moment value se change change_se",
    "tables/robustness.csv": "cell status loss jumped beta kappa rho",
}
REPLICATION_COLUMNS = "quantity published computed tolerance verdict note"

DOWNTURN = "ltv_shares='fitted_stand_in', unemployment=None, variant='full'"
PANEL = "params, seed=0, fe='two_way', xi='endogenous', households=50000"
MODELS = {
    "employment": {
        "moments": "params, seed=0, n_people=None",
        "covariance": "params, sample_size=10000",
        "PUBLISHED": None,
    },
    "evictions": {
        "moments": "params, allow_exclusion=False",
        "allocation": "params",
        "efficiency": "params",
        "crisis_outcomes": "params",
    },
    "foreclosures": {
        "moments": f"params, {DOWNTURN}",
        "steady_state_moments": "params",
        "paths": f"params, {DOWNTURN}",
        "city_moments": f"params, city_ltv_shares, {DOWNTURN}",
    },
    "homelessness": {
        "moments": "params, city='san_francisco', baseline='published'",
        "under_policy": "params, city='san_francisco', baseline='published', policy='none'",
    },
    "amenities": {
        "moments": "params, seed=0, households=None, str_allowed=True, endogenous=True, start=None",
        "locations": "params, str_allowed=True",
        "restart": "params, seed=0, spread=0.5, log_sd=0.0",
        "monte_carlo": PANEL,
        "gmm_moments": f"{PANEL}, ccp='logit'",
    },
    "house_lock": {
        "moments": "params, seed=0, grid='default', preset='published', state=None",
        "bust": "params, grid='default', preset='published', z_nodes=(2, 2, 1), hold_rents=False, monthly=False",
    },
}

STUDY = {
    "my_model.py": """
        import estimation

        def growth(params):
            return {"growth": params["gamma"]}

        def moments(params, seed, households=20_000):
            beta, kappa, rho, sigma, gamma = params.values()
            if rho < 0.2:
                raise estimation.Infeasible("why")
            return {"vacancy_rate": 1 - beta, "eviction_rate": kappa * sigma / 400, "rent": rho, "wage": rho + gamma}
        """,
    "targets.csv": """
        moment,value,se,weight,label
        vacancy_rate,0.066,0.004,1,Vacancy rate
        eviction_rate,0.005,0.0004,1,
        rent,0.5,0.01,1,
        wage,1.51,0.01,1,
        """,
    "covariance.csv": """
        ,vacancy_rate,eviction_rate,rent,wage
        vacancy_rate,1.6e-5,0,0,0
        eviction_rate,0,1.6e-7,0,0
        rent,0,0,1e-4,0
        wage,0,0,0,1e-4
        """,
    "steady_state.yaml": """
        model: my_model.py:growth
        parameters: {gamma: [0, 2]}
        targets: {growth: {value: 1, se: 0.01}}
        """,
    "spec.yaml": """
        name: my_study
        model: my_model.py:moments
        options: {households: 50000}
        parameters:
          beta:  {bounds: [0.9, 0.999], start: 0.96}
          kappa: {bounds: [0.01, 10], scale: log}
          rho:   [0, 1]
          sigma: 2.0
        constraints: ["rho < beta"]
        targets: targets.csv
        covariance: covariance.csv
        weighting: diagonal
        simulation_ratio: 10
        search: {method: auto, max_evaluations: 5000, width: 16}
        evaluation: {timeout: 600, cpus: 1, replications: 1}
        inference: {profiles: [beta], bootstrap: 10, monte_carlo: 10}
        seed: 0
        after: steady_state.yaml
        counterfactuals:
          no_evictions: {parameters: {sigma: 1.0}, options: {}}
        sweep:
          targets: {vacancy_rate: {scale: [0.9, 1.1]}, eviction_rate: {values: [0.004, 0.006]}, rent: {se: [-1, 1]}}
          parameters: {sigma: {values: [1.5, 3]}}
          leave_one_out: true
          weighting: [identity, optimal]
          seeds: [1, 2]
          combine: one_at_a_time
        """,
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A run and a sweep that have something under every key."""
    project = Project(tmp_path_factory.mktemp("study"))
    for name, text in STUDY.items():
        project.write(name, text)
    with chdir(project.path):
        run = estimation.run("spec.yaml", out="run", **HERE)
        return {"Result": run, "Sweep": estimation.sweep(run, out="sweep", **HERE)}


def words(table):
    return {key: set(text.split()) for key, text in table.items()}


def signature(function):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(plain))[1:-1]


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def blocks(schema, definitions, path=()):
    """The keys of a JSON Schema's objects, by path."""
    schema = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    found = {".".join(path): set(schema["properties"])} if "properties" in schema else {}
    inner = [(form, path) for form in schema.get("anyOf", ())]
    inner += [(item, (*path, key)) for key, item in schema.get("properties", {}).items()]
    inner += [(each, (*path, "*")) for each in [schema.get("additionalProperties")] if isinstance(each, dict)]
    for item, where in inner:
        found |= blocks(item, definitions, where)
    return found


def stored_keys(result):
    """The keys of result.json by path, without those that are the user's own names."""
    record = json.loads((result.directory / "result.json").read_text())
    cells, found = record.get("cells", {}), defaultdict(set)
    names = {*result.estimates, *result.fixed, *result.inherited, *result.moments, *result.counterfactuals, "growth"}
    names |= {*result.failures, *cells, *(axis for cell in cells.values() for axis in cell["changes"])}

    def walk(value, path):
        items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        for key, item in items:
            is_ours = isinstance(key, str) and (not path or key not in names)
            if is_ours:
                found[".".join(path)].add(key)
            walk(item, (*path, key if is_ours else "*"))

    walk(record, ())
    return found


def test_the_package_shows_its_public_names_and_no_others():
    imported = {}
    exec("from estimation import *", imported)
    expected = {*FUNCTIONS, *ERRORS, *ATTRIBUTES}
    assert set(dir(estimation)) == imported.keys() - {"__builtins__"} == expected


def test_blocks_conditions_and_priors_keep_their_keys():
    assert {kind: set(kind.__annotations__) for kind in INNER_KEYS} == words(INNER_KEYS)


def test_the_functions_keep_their_signatures():
    assert {name: signature(getattr(estimation, name)) for name in FUNCTIONS} == FUNCTIONS


def test_the_errors_keep_their_bases():
    assert {name: getattr(estimation, name).__base__ for name in ERRORS} == ERRORS


@pytest.mark.parametrize(("kind", "keys"), [("Result", RESULT_KEYS), ("Sweep", SWEEP_KEYS)])
def test_a_result_keeps_its_keys_and_attributes(study, kind, keys):
    result = study[kind]
    assert type(result) is getattr(estimation, kind) and isinstance(result, estimation.Result)
    assert stored_keys(result) == words(keys)
    assert public(result) == {*keys[""].split(), *ATTRIBUTES[kind].split()}
    assert signature(result.summary) == signature(result.study) == ""


def test_a_run_with_no_usable_point_has_one_key_more(project):
    with pytest.raises(estimation.RunError):
        estimation.estimate(lambda p: 1 / 0, {"a": (0, 1)}, {"m": 1}, out="run", **HERE)
    assert set(project.result("run")) == {*RESULT_KEYS[""].split(), "nothing_to_resume"}


def test_the_other_functions_keep_what_they_return(project):
    assert set(estimation.evaluate(project.curve())) == set(EVALUATION_KEYS.split())
    data = estimation.moments_from_data(pd.DataFrame({"x": [1.0, 2.0, 4.0]}), lambda d: {"mean": d.x})
    assert public(data) == set(DATA_MOMENTS.split())
    case = {"parameters": {"a": 1}, "options": {"size": 2}, "seed": 3}
    table = estimation.tabulate(lambda p, size: {"m": size}, [case], out="table", **HERE)
    assert list(table) == list(pd.read_csv("table/tables/cases.csv")) == ["status", "seed", "a", "m", "size"]
    assert list(table.attrs) == ["directory"]


def test_a_check_keeps_its_verdict(project):
    found = json.loads(project.smm("check", project.curve(), "--seconds", 0, "--json").stdout)
    assert words(CHECK_KEYS)[""] <= found.keys() and words(CHECK_KEYS)["stages.*"] <= found["stages"][0].keys()


def test_the_tables_keep_their_columns(study):
    sweep = study["Sweep"]
    assert {name: " ".join(pd.read_csv(sweep.directory / name)) for name in COLUMNS} == COLUMNS
    assert " ".join(sweep.table) == COLUMNS["sweep.csv"] and " ".join(sweep.history) == COLUMNS["history.csv"]


def test_a_replication_keeps_its_columns(project):
    project.write("paper/replicate.py", "def replicate(out, **flags): return {'pi': 3.14}")
    project.write("paper/published.csv", "quantity,published,tolerance,basis,note\npi,3,5%,,")
    assert not app(["replicate", "paper", "--out", "out", *QUIETLY], standalone_mode=False)
    assert " ".join(pd.read_csv("out/replication.csv")) == REPLICATION_COLUMNS


def test_the_commands_keep_their_arguments_and_flags():
    group = get_command(app)
    found = {
        name: {word for p in command.params for word in (p.opts if p.param_type_name == "option" else [p.metavar])}
        for name, command in group.commands.items()
    }
    assert found == words(COMMANDS) and [p.opts for p in group.params] == [["--version"]]


def test_the_spec_keeps_its_keys():
    schema = Spec.model_json_schema()
    assert blocks(schema, schema["$defs"]) == words(SPEC_KEYS)


def test_a_file_block_keeps_its_keys():
    assert {block: " ".join(block.model_fields) for block in FILE_KEYS} == FILE_KEYS


def test_the_cluster_configs_keep_their_keys():
    assert {kind: blocks(config.model_json_schema(), {}) for kind, config in KINDS.items()} == {
        kind: {"": keys} for kind, keys in words(CLUSTER_KEYS).items()
    }


def test_no_other_environment_variable_is_ours():
    sources = "".join(file.read_text() for file in (REPOSITORY / "estimation").rglob("*.py"))
    assert set(re.findall(r"\bSMM_[A-Z_]+", sources)) == set(ENVIRONMENT.split())


def test_the_bundled_models_keep_their_functions_and_options():
    found = {}
    for file in (REPOSITORY / "models").glob("*/__init__.py"):
        package = importlib.import_module(file.parent.name)
        offered = {name: getattr(package, name) for name in package.__all__}
        found[file.parent.name] = {name: signature(each) if callable(each) else None for name, each in offered.items()}
    assert found == MODELS


def code_in(*pages):
    """The words that these pages of the manual set as code."""
    text = "".join((REPOSITORY / "docs" / page).read_text() for page in pages)
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", text))))


@pytest.mark.parametrize(
    ("promised", "pages"),
    [
        ([*FUNCTIONS, *ERRORS, *ATTRIBUTES, *ATTRIBUTES.values(), EVALUATION_KEYS], ["python.md"]),
        ([DATA_MOMENTS], ["microdata.md"]),
        (
            [*COMMANDS, *COMMANDS.values(), *CHECK_KEYS.values(), ENVIRONMENT, REPLICATION_COLUMNS],
            ["commands.md"],
        ),
        (SPEC_KEYS.values(), ["spec.md", "parameters.md", "search.md", "inference.md", "sweeps.md", "policy.md"]),
        (CLUSTER_KEYS.values(), ["cluster.md"]),
        ([*SWEEP_KEYS.values(), "nothing_to_resume"], ["run-directory.md", "inference.md"]),
        *((functions, [f"papers/{model}.md"]) for model, functions in MODELS.items()),
    ],
    ids=lambda value: value[0] if str(value).endswith(".md']") else "",
)
def test_whatever_is_promised_is_in_the_manual(promised, pages):
    assert set(re.findall(r"[\w-]+", " ".join(promised))) - code_in(*pages) == set()


@pytest.mark.parametrize("kind", ["Result", "Sweep"])
def test_each_attribute_of_a_result_has_its_declared_type(study, kind):
    declared = get_type_hints(getattr(estimation, kind))
    assert declared.keys() == {*study[kind]._record, "directory", "nothing_to_resume"}
    for name, value in study[kind]._record.items():
        assert matches(value, declared[name]), name


def matches(value, hint):
    origin, inner = get_origin(hint), get_args(hint)
    if is_typeddict(hint):
        fields = get_type_hints(hint)
        has_keys = isinstance(value, dict) and value.keys() == fields.keys()
        return has_keys and all(matches(value[key], fields[key]) for key in fields)
    if origin in (dict, list):
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, origin) and all(matches(item, inner[-1]) for item in items)
    if origin is Literal:
        return value in inner
    return any(matches(value, each) for each in inner) if inner else hint is Any or isinstance(value, hint)
