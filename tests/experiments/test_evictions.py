"""The evictions experiments, through the engine. Expected values are from an independent implementation."""

import pandas as pd
import pytest

import estimation
from estimation.commands.replicate import replicate
from estimation.workflows.driver import Flags

IN_PROCESS = {"workers": 0, "tracking": "off"}
TABLE_8 = {"eta": 0.088, "nu": 1.519, "kappa": 0.341, "c0": 10.636, "f_bar": 0.392, "sigma_f": 0.33}


@pytest.fixture(scope="module")
def replication(tmp_path_factory):
    out = tmp_path_factory.mktemp("evictions")
    replicate("evictions", out, Flags.checked(0, None, "off"))
    return out


@pytest.mark.slow
def test_the_synthetic_targets_are_the_models_own_moments():
    assert estimation.evaluate("evictions/recovery", at=TABLE_8)["loss"] < 1e-17


@pytest.mark.slow
def test_the_search_recovers_table_8_from_the_box_alone(tmp_path):
    fit = estimation.run("evictions/recovery", out=tmp_path / "run", **IN_PROCESS)
    assert fit.estimates == pytest.approx(TABLE_8, rel=1e-4)


@pytest.mark.slow
def test_the_estimation_finds_both_minima_and_flags_the_bound(replication):
    fit = estimation.load(replication / "estimation")
    assert fit.status == "converged" and fit.loss == pytest.approx(0.0580, abs=1e-4)
    assert list(fit.estimates.values()) == pytest.approx([0.3, 1.2274, 0.3503, 19.175, 0.3766, 0.3102], rel=0.01)
    assert fit.identification["on_bound"] == {"eta": "upper"}
    assert any(minimum["loss"] == pytest.approx(0.1831, abs=1e-3) for minimum in fit.minima)
    assert set(fit.failures) == {"infeasible"}
    assert fit.counterfactuals["ban"]["housed_share_low"]["value"] == 0
    assert "does not replicate" in str(fit.summary())


@pytest.mark.slow
def test_the_paper_replicates_except_where_it_is_known_not_to(replication):
    table = pd.read_csv(replication / "replication.csv", index_col="quantity")
    expected = {
        "moments.loss": 0.663,
        "rule.best[alpha=1]": 0.696,
        "rule.best[alpha=0.95]": 0.634,
        "rule.closes_low_market": 0.466,
        "rule.gain[alpha=1]": 2.290,
        "rule.gain[alpha=0.95]": 0.961,
        "support.opens_jobless_market": 0.188,
        "partial_support.gain": 3.838,
        "full_support.gain": 8.285,
        "sensitivity.jacobian[eviction_rate,kappa]": -6.462,
        "moratorium_of_table_16.mean_gain_low": 1.438,
    }
    assert table["computed"][list(expected)].to_dict() == pytest.approx(expected, abs=0.002)
    # Our inference uses exact slopes, and the independent figure the paper's 1% steps.
    assert table["computed"]["sensitivity.minus_elasticity[sigma_f,cost_variance]"] == pytest.approx(-0.4435, rel=0.01)

    misses = {name for name in table.index[table["verdict"] == "does not match"] if not name.startswith("estimated.")}
    assert misses == {
        *(f"moments.{name}" for name in ("spillover", "supply_elasticity", "eviction_rate", "loss")),
        *("planner.loss_baseline_q", "planner.loss_planner_q"),
        *("sensitivity.jacobian[spillover,eta]", "sensitivity.jacobian[cost_mean,f_bar]"),
        "sensitivity.minus_elasticity[eta,spillover]",
        *("crisis.rent[crisis,high,1]", "crisis.rent[crisis,high,0]"),
        *("moratorium.onset_gain_low", "permanent_ban.mean_gain_low"),
    }
    assert {path.stem for path in replication.glob("figures/*.pdf")} == {"eviction_rule", "rent_support", "crisis"}
