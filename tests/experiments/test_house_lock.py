"""The house-lock experiments, through the engine. Searches are cut short: a whole calibration takes minutes."""

from pathlib import Path

import pandas as pd
import pytest
from ruamel.yaml import YAML

import estimation
import house_lock
from estimation.commands.replicate import replicate
from estimation.launch.config import read_config
from estimation.workflows.driver import Flags
from house_lock.parameters import PRESETS

FOLDER = Path(__file__).parents[2] / "experiments" / "house_lock"
TINY = [8, 3, 1]

# The model is handed over as a function, which is already compiled. Loaded by path it would be compiled again.
IN_PROCESS = {"model": house_lock.moments, "workers": 0, "tracking": "off"}


def free_in(spec):
    parameters = YAML(typ="safe").load(FOLDER / spec)["parameters"]
    return [name for name, entry in parameters.items() if isinstance(entry, list | dict)]


@pytest.mark.parametrize(
    ("spec", "preset"),
    [("spec.yaml", "refit"), ("turnover.yaml", "with_turnover"), ("all_targets.yaml", "all_targets")],
)
@pytest.mark.slow
def test_each_fitted_preset_solves_its_calibration(spec, preset):
    at = {name: getattr(PRESETS[preset], name) for name in free_in(spec)}
    assert estimation.evaluate(FOLDER / spec, at=at, model=house_lock.moments)["loss"] < 1e-3  # presets are rounded


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("turnover.yaml", "turnover_default_grid.yaml"),
        ("all_targets.yaml", "fine_grid.yaml"),
    ],
)
@pytest.mark.slow
def test_a_refinement_starts_at_the_estimate_and_keeps_its_labels(tmp_path, first, second):
    brief = {"options": {"grid": TINY}, "search": {"max_evaluations": 4}, "inference": False, **IN_PROCESS}
    coarse = estimation.run(FOLDER / first, out=tmp_path / "first", **brief)
    refined = estimation.run(FOLDER / second, after=coarse, evaluation={"cpus": 1}, out=tmp_path / "second", **brief)
    assert list(refined.estimates) == list(coarse.estimates)
    assert refined.history["loss"].iloc[0] == pytest.approx(coarse.loss)
    assert "not a replication" in str(refined.summary())


@pytest.mark.slow
def test_the_default_grid_starts_at_the_coarse_estimate(tmp_path):
    brief = {"max_evaluations": 4, "coarse": {"grid": TINY}}
    found = estimation.run(
        FOLDER / "default_grid.yaml", options={"grid": [8, 5, 1]}, search=brief, out=tmp_path, **IN_PROCESS
    )
    assert found.status == "budget" and found.history.stage[0] == "starting" and "not a replication" in found.summary()


@pytest.mark.slow
def test_a_warm_start_gives_the_cold_moments():
    state, keys = {}, {"grid": [16, 5, 1], "preset": "refit"}
    house_lock.moments({}, state=state, **keys)
    moved = {"home_production": 0.44, "max_ltv": 0.7}
    cold, before = house_lock.moments(moved, **keys), state["V"].copy()
    assert house_lock.moments(moved, state=state, **keys) == pytest.approx(cold, rel=1e-5, nan_ok=True)
    assert (state["V"] != before).any()


def test_the_slurm_config_has_whole_workers_for_the_fine_grid():
    cpus = YAML(typ="safe").load(FOLDER / "fine_grid.yaml")["evaluation"]["cpus"]
    assert read_config(FOLDER / "slurm.yaml").cpus_per_node % cpus == 0


@pytest.mark.slow
def test_the_replication_judges_every_figure_and_draws_the_bust(tmp_path, monkeypatch):
    run, tabulate = estimation.run, estimation.tabulate

    def brief_run(spec, search, **keys):
        return run(spec, **keys | IN_PROCESS, options={"grid": TINY}, search=search | {"max_evaluations": 4})

    def coarse_table(model, cases, **keys):
        cases = [case | {"options": case["options"] | {"grid": "coarse"}} for case in cases]
        return tabulate(getattr(house_lock, model.rpartition(":")[2]), cases, **keys)

    monkeypatch.setattr(estimation, "run", brief_run)
    monkeypatch.setattr(estimation, "tabulate", coarse_table)
    replicate("house_lock", tmp_path, Flags.checked(0, None, "off"))

    table = pd.read_csv(tmp_path / "replication.csv", index_col="quantity")
    at_published = table[table.index.str.startswith("published.")]
    assert list(at_published.index[at_published["verdict"] == "matches"]) == ["published.price_to_wage"]
    assert table.index[table["verdict"] == "matches"].str.contains("published").all()
    assert table.loc["bust.published.unemployment_from_price_fall", "computed"] < 0
    assert not table["note"].str.contains("not known").any()
    assert {path.stem for path in tmp_path.glob("figures/*.pdf")} == {"bust", "bust_by_preset"}
