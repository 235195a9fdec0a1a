"""One peer, as its user's script would run it, in the problem's folder: peer.py NAME. It runs until it is ended."""

import os
import sys
from itertools import count

import numpy as np

sys.path.insert(0, os.getcwd())
CORES = 2


def residuals(x: np.ndarray) -> np.ndarray:
    """NaN where the model has no solution."""
    import timed

    from estimation import Infeasible

    try:
        return timed.errors(timed.moments(dict(zip(timed.BOX, map(float, x), strict=True))))
    except Infeasible:
        return np.full(len(timed.TARGETS), np.nan)


def loss(x: np.ndarray) -> float:
    return float(np.nan_to_num((residuals(x) ** 2).sum(), nan=np.inf, posinf=np.inf))


def estimagic(seed: int, start: np.ndarray, box: np.ndarray, samples_each: int | None = None) -> None:
    """optimagic is the optimiser under `estimagic.estimate_msm`. DFO-LS is its best solver in the search benchmark."""
    import optimagic as om

    samples, penalty = samples_each and samples_each * len(start), 2 * residuals(start)

    @om.mark.least_squares
    def penalised(x: np.ndarray) -> np.ndarray:  # optimagic's own penalty breaks its sampling of such a problem
        return r if np.isfinite(r := residuals(x)).all() else penalty

    for attempt in count():
        om.minimize(
            penalised,
            start,
            "nag_dfols",
            bounds=om.Bounds(*box.T),
            scaling=om.ScalingOptions(method="bounds"),
            multistart=om.MultistartOptions(n_samples=samples, n_cores=CORES, seed=1000 * seed + attempt),
        )


def ray_tune(seed: int, start: np.ndarray, box: np.ndarray) -> None:
    import optuna
    import ray
    from ray import tune
    from ray.tune.search.optuna import OptunaSearch

    names = [f"x{i}" for i in range(len(start))]
    ray.init(address="local", num_cpus=CORES, include_dashboard=False)
    sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True)
    search = OptunaSearch(sampler=sampler, points_to_evaluate=[dict(zip(names, start, strict=True))])
    tune.Tuner(
        lambda config: {"loss": loss(np.array([config[name] for name in names]))},
        param_space={name: tune.uniform(*bounds) for name, bounds in zip(names, box, strict=True)},
        tune_config=tune.TuneConfig(
            metric="loss", mode="min", search_alg=search, num_samples=-1, max_concurrent_trials=CORES, reuse_actors=True
        ),
        run_config=tune.RunConfig(storage_path=os.path.abspath("tune"), verbose=0),
    ).fit()


def nelder_mead(seed: int, start: np.ndarray, box: np.ndarray) -> None:
    """It is serial, so each core restarts a search of its own. One of them begins at the start."""
    from scipy.optimize import minimize

    is_second = os.fork() == 0
    rng, (lower, upper) = np.random.default_rng([seed, is_second]), box.T
    u = rng.random(len(start)) if is_second else (start - lower) / (upper - lower)
    options = {"adaptive": True, "xatol": 1e-6, "fatol": 1e-10, "maxfev": 10**6, "maxiter": 10**6}
    while True:
        if loss(lower + u * (upper - lower)) < np.inf:
            cube = [(0, 1)] * len(u)
            minimize(lambda v: loss(lower + v * (upper - lower)), u, method="Nelder-Mead", bounds=cube, options=options)
        u = rng.random(len(start))


PEERS = {
    "estimagic": estimagic,
    "estimagic, 10n samples": lambda *arguments: estimagic(*arguments, samples_each=10),
    "Ray Tune with Optuna": ray_tune,
    "SciPy Nelder-Mead": nelder_mead,
}

if __name__ == "__main__":
    import timed

    with open("start") as file:
        seed, *start = file.read().split()
    if sys.argv[1] == "compile":
        loss(np.array(start, float))
    else:
        PEERS[sys.argv[1]](int(seed), np.array(start, float), np.array(list(timed.BOX.values()), float))
