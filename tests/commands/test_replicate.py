import pandas as pd
import pytest

from estimation import RunError
from estimation.commands.replicate import judged
from tests.helpers import QUIETLY


def test_each_verdict_is_computed_from_the_figure_its_tolerance_and_its_basis(project):
    project.write(
        "experiments/paper/published.csv",
        """
        quantity,published,tolerance,basis,note
        near,1,0.11,,
        far,1,0.09,fitted,The grid is coarser.
        share,-10,2%,stand-in,
        factor,1,x2,fitted,
        beyond,1,x2,,
        missing,1,9,,
        ours,,,,
        """,
    )
    computed = "dict(near=1.1, far=1.1, share=-10.1, factor=0.6, beyond=0.4, missing=float('nan'), ours=3)"
    project.write(
        "experiments/paper/replicate.py", f"LABELS = ['Invented.']\ndef replicate(out, **flags): return {computed}"
    )
    printed = project.smm("replicate", "experiments/paper", "--out", "out", *QUIETLY).stdout
    table = pd.read_csv("out/replication.csv")
    assert list(table) == ["quantity", "published", "computed", "tolerance", "verdict", "note"]
    assert table["verdict"].tolist() == [
        "matches",
        "does not match",
        "matches given a stand-in",
        "matches given a fitted input",
        "does not match",
        "does not match",
        "no published figure",
    ]
    assert "The grid is coarser." in printed and "Invented." in printed


def test_a_published_figure_cannot_be_left_out():
    with pytest.raises(RunError, match="only one has: forgotten"):
        judged([{"quantity": "forgotten", "published": 1.0, "tolerance": "1"}], {})
