"""Our estimates, errors and measures of informativeness beside estimagic's, on one synthetic nonlinear problem.

The sensitivities are not compared, as ours allow for the curvature under a misfit and its do not.

uv venv /tmp/peer && uv pip install -p /tmp/peer -e . optimagic==0.5.3
/tmp/peer/bin/python benchmarks/inference/against_estimagic.py
"""

import tempfile
from pathlib import Path

import estimagic
import numpy as np
import pandas as pd

import estimation

NAMES = [f"m{i}" for i in range(6)]
MEASURES = {
    "noise": "noise",
    "noise_if_optimal": "noise_fundamental",
    "removal": "removal",
    "removal_if_optimal": "removal_fundamental",
    "weight": "weighting",
}
AGREEMENT = 1e-5


def moments(x):
    a, b, c = x
    return np.array([np.exp(a) * c, a * b, b**2 + c, np.sin(a + b), a / (b + c), c**2 - a])


def array(mapping):
    return np.array([array(item) if isinstance(item, dict) else item for item in mapping.values()], float)


def main():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 9)) / 100  # the variances stay above estimagic's floor of 1e-6
    V, truth = root @ root.T, np.array([0.5, 1.2, 1.5])
    targets = moments(truth) + root @ rng.normal(size=9)

    with tempfile.TemporaryDirectory() as folder:
        ours = estimation.estimate(
            lambda p: dict(zip(NAMES, moments(p.values()), strict=True)),
            parameters=dict.fromkeys("abc", (0.1, 3)),
            targets=dict(zip(NAMES, targets, strict=True)),
            covariance=pd.DataFrame(V, NAMES, NAMES),
            weighting="diagonal",
            workers=0,
            tracking="off",
            out=Path(folder) / "run",
        )
    search = {
        "algorithm": "scipy_ls_lm",
        "algo_options": {"convergence.ftol_rel": 1e-14, "convergence.gtol_rel": 1e-14},
    }
    theirs = estimagic.estimate_msm(moments, targets, V, truth, search, weights="diagonal")

    pairs = {
        "estimates": (ours.estimates, theirs.params),
        "standard_errors": (ours.uncorrected_standard_errors, theirs.se()),
    }
    for name, kind in MEASURES.items():
        pairs[name] = ours.informativeness[name], theirs.sensitivity(kind, return_type="array")
    gaps = {name: np.abs(array(a) - b).max() / np.abs(b).max() for name, (a, b) in pairs.items()}
    for name, gap in gaps.items():
        print(f"{name:20} largest difference / largest entry: {gap:.1e}")
    raise SystemExit(not all(gap < AGREEMENT for gap in gaps.values()))


if __name__ == "__main__":
    main()
