"""The homelessness experiments, through the engine."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import estimation
from estimation.commands.replicate import replicate
from estimation.workflows.driver import Flags

ROOT = Path(__file__).parents[2]
IN_PROCESS = {"workers": 0, "tracking": "off"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_elasticities_from_the_box_alone(tmp_path, seed):
    fit = estimation.run("homelessness", seed=seed, out=tmp_path / "run", **IN_PROCESS)
    assert fit.status == "converged"
    assert fit.loss == pytest.approx(1.71792, abs=1e-5)
    assert list(fit.estimates.values()) == pytest.approx([-0.670554, 0.454607, 0.053969], rel=1e-3)


@pytest.mark.slow
def test_the_targets_give_the_known_loss_at_the_papers_parameters():
    at = {"demand_elasticity": -0.67, "supply_elasticity": 0.5, "land_supply_elasticity": 0.05}
    assert estimation.evaluate("homelessness", at=at)["loss"] == pytest.approx(7.2765, abs=1e-4)


@pytest.mark.slow
def test_table_c1_is_a_sweep(tmp_path):
    sweep = estimation.sweep("homelessness/sensitivity", out=tmp_path / "sweep", **IN_PROCESS)
    under_policy = [outcome["homeless"]["value"] for outcome in sweep.cells["interest_low"]["counterfactuals"].values()]
    reductions = [sweep.baseline.moments["homeless"] - homeless for homeless in under_policy]
    assert reductions == pytest.approx([4437.9, 1008.9, 2001.3], abs=0.1)


@pytest.fixture
def own_city(tmp_path):
    for folder in ("models/homelessness", "experiments/homelessness"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path / "experiments" / "homelessness"


@pytest.mark.slow
def test_a_table_for_a_city_gives_the_policy_comparison(own_city, tmp_path):
    result = estimation.run(own_city / "own_city.yaml", out=tmp_path / "run", **IN_PROCESS)
    policies = result.counterfactuals.values()
    assert [policy["homeless"]["change"] for policy in policies] == pytest.approx([-4342, -979, -1922], abs=1)
    costs = [policy["cost_millions"]["value"] for policy in policies]
    assert costs == pytest.approx([costs[0]] * 3)
    assert "stand-in" in str(result.summary())


def test_a_mistake_in_the_table_ends_the_run_with_its_line(own_city, tmp_path):
    table = own_city / "own_city.csv"
    table.write_text(table.read_text().replace("0.052", "5.2"))
    with pytest.raises(estimation.InputError, match=r"own_city.csv, line 11: .*write 0.052"):
        estimation.run(own_city / "own_city.yaml", out=tmp_path / "run", **IN_PROCESS)


@pytest.mark.slow
def test_the_paper_replicates(tmp_path):
    replicate("homelessness", tmp_path, Flags.checked(0, None, "off"))
    table = pd.read_csv(tmp_path / "replication.csv", index_col="quantity")
    computed = table["computed"]
    exponents = computed.filter(like="sorting_exponent").tolist()
    assert exponents == pytest.approx([0.2745, 0.5611, 0.8324], abs=1e-4)
    phi = computed.filter(like="dispersions.phi_").tolist()
    assert phi == pytest.approx([0.09127e-4, 1.3833e-4, 0.5438e-4, 0.3562e-4, 0.2752e-4], rel=1e-3)
    assert computed["dispersions.loss"] == pytest.approx(0.6489, abs=1e-4)
    table_c1 = computed.filter(like="san_francisco.voucher_reduction").tolist()
    assert table_c1 == pytest.approx([4437.9, 4409.5, 4062.2, 4775.2, 4397.0, 4446.0], abs=0.1)

    misses = table[table["verdict"] == "does not match"]
    assert misses.filter(regex=r"^(san_francisco|estimated|dispersions)\.", axis=0).index.tolist() == [
        "san_francisco.targeted_life_years"
    ]
    assert misses.filter(regex=r"(?<!unfitted)\.\w+_(homeless_change|cost|subsidy|gross_benefit)$", axis=0).empty
    assert misses["note"].str.contains(r"\. \S+ \S+ \S+").all(), "a miss needs a reason after its source"
    assert "matches" not in set(table["verdict"]), "every match here rests on a stand-in or a fitted input"
    assert {path.name for path in (tmp_path / "figures").glob("*.png")} == {"policies.png", "rents.png"}
