"""Part B: are the standard errors right? Survey the invented city many times, and compare them with the spread."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import amenities
import estimation
from amenities.outcomes import draw_sample, equilibria, flows, measure

HERE = Path(__file__).parent
HOUSEHOLDS = 50_000


def write_survey(folder: Path, seed: int) -> dict[str, Any]:
    """Targets and their bootstrapped covariance from one sample of households, as the two files of `sampled.yaml`."""
    people, _, city = equilibria({})
    m = flows(people, city)
    counts = np.rint(draw_sample(m, HOUSEHOLDS, seed) * HOUSEHOLDS).astype(int)
    survey = pd.DataFrame({"flow": np.repeat(np.arange(m.size), counts.ravel())})  # type, origin, tenure, destination

    def survey_moments(rows: pd.DataFrame) -> dict[str, float]:
        return measure(np.bincount(rows["flow"], minlength=m.size).reshape(m.shape) / len(rows), city)

    targets, covariance = estimation.moments_from_data(survey, survey_moments, draws=500, seed=seed)
    table = estimation.read_table(HERE / "targets.csv", text=["moment", "label"], numbers=["value", "weight"])
    files: dict[str, Any] = {"targets": folder / "sample_targets.csv", "covariance": folder / "sample_covariance.csv"}
    folder.mkdir(parents=True, exist_ok=True)
    table.assign(value=table["moment"].map(targets)).to_csv(files["targets"], index=False, float_format="%.10g")
    covariance.to_csv(files["covariance"])
    return files


def standard_errors(out: Path, surveys: int = 5, **flags: Any) -> pd.DataFrame:
    """A row per survey: the standard errors that a researcher with only that sample would report."""
    rows = []
    for seed in range(surveys):
        files = write_survey(out / f"survey_{seed}", seed)
        fit = estimation.run(HERE / "sampled.yaml", **files, out=out / f"survey_{seed}" / "run", **flags)
        rows.append(fit.standard_errors)
    return pd.DataFrame(rows)


def repeated_estimates(out: Path, samples: int = 300, **flags: Any) -> pd.DataFrame:
    """A row per sample: the estimates. Each sample is a cell of one sweep."""
    targeted = estimation.read_table(HERE / "targets.csv", text=["moment"])["moment"]
    cases = {}
    for seed in range(samples):
        sample = amenities.moments({}, seed, HOUSEHOLDS)
        cases[f"sample_{seed}"] = {"targets": {name: sample[name] for name in targeted}}
    sweep = estimation.sweep(HERE / "spec.yaml", sweep={"cases": cases}, counterfactuals={}, out=out, **flags)
    if failed := [name for name in cases if sweep.cells[name]["status"] != "converged"]:
        raise estimation.RunError(f"The search did not converge in {', '.join(failed)}. See {out}.")
    return pd.DataFrame([sweep.cells[name]["estimates"] for name in cases])
