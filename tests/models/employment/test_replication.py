import csv
import subprocess
import sys
from pathlib import Path

import pytest

PARAMETERS = ["p_keep_low", "p_find_low", "p_keep_high", "p_find_high", "wage_ratio", "share_low"]


@pytest.mark.slow
def test_the_replication_gives_table_3_and_the_figures_of_a_separate_implementation(tmp_path):
    smm = Path(sys.executable).with_name("smm")
    flags = ["--workers", "0", "--tracking", "off", "--out", "out"]
    subprocess.run([smm, "replicate", "employment", *flags], cwd=tmp_path, check=True)
    rows = list(csv.DictReader((tmp_path / "out/replication.csv").read_text(encoding="utf-8-sig").splitlines()))
    computed = {row["quantity"]: float(row["computed"]) for row in rows}

    def group(name):
        return [computed[f"{name}.{parameter}"] for parameter in PARAMETERS]

    assert [row["verdict"] for row in rows if row["published"]] == ["matches"] * 6
    assert computed["estimate.loss"] == pytest.approx(0.39340, abs=5e-6)
    assert group("estimate") == pytest.approx([0.48321, 0.11362, 0.97564, 0.23299, 2.1306, 0.19186], abs=5e-4)
    assert group("se") == pytest.approx([3.646, 0.4097, 0.07474, 0.8697, 11.96, 0.6683], rel=0.01)
    assert group("efficient") == pytest.approx([0.7197, 0.2880, 0.9823, 0.8077, 1.4343, 0.2553], rel=0.01)
    assert [computed["j_test.per_person"], computed["efficient.loss_per_person"]] == pytest.approx(
        [0.4520, 0.16488], rel=0.01
    )
    assert (tmp_path / "out/figures/fit.pdf").stat().st_size > 0
