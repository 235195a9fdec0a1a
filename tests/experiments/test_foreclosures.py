"""The foreclosures experiments, through the engine. Expected values are from an independent implementation."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import estimation
from estimation.commands.replicate import replicate
from estimation.workflows.driver import Flags

ROOT = Path(__file__).parents[2]
IN_PROCESS = {"workers": 0, "tracking": "off"}


@pytest.mark.parametrize("seed", range(2))
def test_the_search_solves_the_steady_state_from_the_box_alone(tmp_path, seed):
    fit = estimation.run("foreclosures/steady_state", seed=seed, out=tmp_path / "run", **IN_PROCESS)
    assert list(fit.estimates.values()) == pytest.approx([609.614687, 0.01457654, -0.487184, 0.02331566], rel=1e-5)


@pytest.mark.slow
def test_a_copy_of_the_project_takes_the_users_own_series_and_city(tmp_path):
    for folder in ("models/foreclosures", "experiments/foreclosures"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    spec = tmp_path / "experiments" / "foreclosures" / "city.yaml"
    (spec.parent / "calm.csv").write_text("excess_rate\n0\n0\n0\n")

    usual = estimation.run(spec, out=tmp_path / "usual", **IN_PROCESS)
    calm = estimation.run(spec, options={"unemployment": "calm.csv"}, out=tmp_path / "calm", **IN_PROCESS)
    assert usual.moments["total_foreclosures"] > 0.05 and calm.moments["total_foreclosures"] == 0
    capped = usual.counterfactuals["cap"]["peak_foreclosure_rate"]["value"]
    assert capped == pytest.approx(usual.moments["peak_foreclosure_rate"] / 2)
    printed = " ".join(usual.summary().split())  # labels are wrapped to the terminal
    assert "invented" in printed and "partly fitted" in printed


@pytest.mark.slow
def test_the_paper_replicates_except_where_it_is_known_not_to(tmp_path):
    replicate("foreclosures", tmp_path, Flags.checked(0, None, "off"))
    table = pd.read_csv(tmp_path / "replication.csv", index_col="quantity")

    def computed(group):
        return table["computed"][table.index.str.startswith(f"{group}.")].tolist()

    assert computed("recalibrated") == pytest.approx([0.7514, 191.76, 0.4044, 0.3445, -0.2907, 0.0739, 1649], rel=0.005)
    assert computed("unfitted_ltv_recalibrated") == pytest.approx([0.733, 184.8, 0.367, 0.179], rel=0.005)
    assert computed("table16") == pytest.approx([-0.3218, -0.5716, 0.1586, 0.03934], rel=0.002)
    assert computed("table5.flag_only") == pytest.approx([70.05, 72.97, 49.02, 60.45, 77.37], abs=0.2)
    for row, expected in {
        "baseline": [97.55, 52.36, 74.68, 77.99],
        "discount_10": [109.3, 60.66, 80.57, 83.39],
        "reapply_12_weeks": [97.48, 52.03, 74.27, 77.56],
        "flag_2_years": [98.26, 57.84, 74.31, 77.55],
        "flag_3_years": [96.86, 46.40, 74.30, 77.66],
        "renter_space_70": [98.99, 59.75, 78.55, 81.66],
    }.items():
        assert computed(f"table14.{row}") == pytest.approx(expected, abs=0.2), row

    misses = table.index[table["verdict"] == "does not match"]
    assert misses.str.match(r"unfitted_ltv\.|table14\.(?!baseline)\w+\.(?!to_data)").all()
    unconditional = table.index[table["verdict"] == "matches"]
    assert unconditional.str.contains(r"^steady_state\.|permanent_price_decline").all()
    assert {path.stem for path in tmp_path.glob("figures/*.pdf")} == {"downturn", "decomposition", "policies"}
