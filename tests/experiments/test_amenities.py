"""The amenities experiments, through the engine."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import estimation
from amenities.city import DEFAULTS
from estimation.commands.replicate import replicate
from estimation.workflows.driver import Flags

EXPERIMENT = Path(__file__).parents[2] / "experiments" / "amenities"
IN_PROCESS = {"workers": 0, "tracking": "off"}

# Mean absolute errors in 400 replications of an independent implementation, in the order of published.csv: Table 4,
# and beside it Table 5. The units are 0.001, and 1e-6 in the fifth column.
INDEPENDENT = """
zero 50k T  0 0 0 0 0 0 0                       | 0 0 0 0 0 0 0
         L  14 2.7 2.8 42 140 38 100            | 22 3.8 4.3 46 140 37 100
         F  300 160 160 1100 3000 700 1100      | 490 190 190 1100 3200 740 1000
zero 1m  T  0 0 0 0 0 0 0                       | 0 0 0 0 0 0 0
         L  3 0.63 0.63 36 32 37 100            | 4.7 0.89 0.89 37 34 37 100
         F  9.8 2 2.1 29 85 12 33               | 15 2.9 2.9 27 87 12 32
exog 50k T  29 5.7 6 0 0 0 0                    | 24 5.1 5.4 4.7 4.8 0 0
         L  33 6.4 6.6 44 150 37 100            | 32 6.5 6.8 48 150 38 100
         F  310 160 160 1100 2900 720 1100      | 490 190 200 1100 3300 760 1000
exog 1m  T  29 5.9 6 0 0 0 0                    | 24 5.5 5.5 4.8 4.5 0 0
         L  30 5.9 6.1 37 31 37 100             | 24 5.6 5.5 36 35 37 100
         F  30 6.2 6.4 29 93 11 33              | 28 6.1 6.2 28 88 12 34
endo 50k T  42 8.7 8.1 0 0 0 0                  | 36 7.4 7.8 6 6.3 0 0
         L  45 9.3 8.4 46 150 37 100            | 46 8.1 8.8 48 150 37 100
         F  320 160 150 1100 2900 690 1000      | 540 180 190 1100 3000 690 1000
endo 1m  T  45 8.8 8.2 0 0 0 0                  | 42 7.7 7.4 6.7 6.5 0 0
         L  45 8.8 8.2 37 32 37 100             | 42 7.8 7.5 37 35 37 100
         F  45 9.1 8.5 28 85 11 32              | 46 8.3 7.9 25 82 10 29
"""


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_search_recovers_the_city_from_the_box_alone(tmp_path, seed):
    fit = estimation.run("amenities", seed=seed, out=tmp_path / "run", **IN_PROCESS)
    assert fit.status == "converged"
    assert fit.estimates == pytest.approx(dict(list(DEFAULTS.items())[:8]), rel=1e-6)
    assert "none of these numbers describes Amsterdam" in " ".join(str(fit.summary()).split())


def test_the_search_finds_the_closed_form_gmm_estimate(tmp_path):
    fit = estimation.run("amenities/gmm", out=tmp_path / "run", **IN_PROCESS)
    closed_form = {name: fit.moments[f"closed_form_{name}"] for name in fit.estimates}
    assert fit.estimates == pytest.approx(closed_form, abs=1e-8)


@pytest.mark.slow
def test_monte_carlo_replications_are_tracked_like_any_run(tmp_path):
    from mlflow import MlflowClient

    store = f"sqlite:///{tmp_path}/store.db"
    model, cases = f"{EXPERIMENT.parents[1]}/models/amenities:monte_carlo", [{"seed": seed} for seed in range(3)]
    estimation.tabulate(model, cases, name="study", out=tmp_path / "run", workers=0, tracking=store)
    client = MlflowClient(store)
    (run,) = client.search_runs([client.get_experiment_by_name("study").experiment_id])
    assert (run.info.status, run.data.metrics["evaluations"]) == ("FINISHED", 3)
    assert "tables/cases.csv" in [artifact.path for artifact in client.list_artifacts(run.info.run_id, "tables")]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return replicate("amenities", tmp_path_factory.mktemp("amenities"), Flags.checked(0, None, "off")).directory


@pytest.fixture(scope="module")
def table(out):
    return pd.read_csv(out / "replication.csv", index_col="quantity")


@pytest.mark.slow
def test_the_monte_carlo_meets_the_independent_one(table):
    rows = np.array([line[10:].replace("|", "").split() for line in INDEPENDENT.strip().splitlines()], dtype=float)
    expected = np.vstack(np.hsplit(rows, 2)) * [1e-3, 1e-3, 1e-3, 1e-3, 1e-6, 1e-3, 1e-3]
    assert table["computed"].filter(like="table_").tolist() == pytest.approx(expected.ravel(), rel=0.5, abs=1e-9)


@pytest.mark.slow
def test_only_the_anomalous_block_of_table_5_misses_the_published_errors(table):
    verdicts = table["verdict"].filter(like="table_")
    assert len(verdicts) == 252
    assert all(name.startswith("table_5.exogenous.1m.") for name in verdicts.index[verdicts != "matches"])


@pytest.mark.slow
def test_standard_errors_agree_with_the_spread_of_the_estimates(table):
    assert table["computed"].filter(like="se_over_spread").tolist() == pytest.approx([1] * 8, rel=0.2)


@pytest.mark.slow
def test_the_invented_city_has_its_known_policies_and_one_equilibrium(table):
    city = table["computed"].filter(like="invented_city.").rename(lambda name: name.partition(".")[2])
    gains = city.filter(like="compensation_pct_singles").tolist()
    assert gains == pytest.approx([-0.197907, -0.493456, -0.719650, -0.928425], abs=1e-6)
    assert city.filter(like="move_scale_2").tolist() == pytest.approx([0.118483, 0.067368], abs=1e-6)
    assert 0 < city["largest_step_in_a_share"] < 0.01
    *baseline, strong_tastes = city.filter(like="restarts").tolist()
    assert baseline == [0, 0, 0]
    assert strong_tastes > 0


@pytest.mark.slow
def test_no_figure_of_the_invented_city_is_compared_with_amsterdam(table, out):
    assert set(table["verdict"].filter(like="invented_city.")) == {"no published figure"}
    assert "none of these numbers describes Amsterdam" in (out / "labels.txt").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sample_targets.csv", "sample_covariance.csv"])
def test_the_bundled_sample_is_the_first_survey(out, name):
    written = pd.read_csv(out / "surveys" / "survey_0" / name)
    pd.testing.assert_frame_equal(pd.read_csv(EXPERIMENT / name), written, rtol=1e-6, atol=1e-15)
