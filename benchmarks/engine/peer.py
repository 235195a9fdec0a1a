"""What the engine is measured against, each in a process of its own: peer.py NAME. It prints one number."""

import os
import sys
import time

import ray

SPACE = [f"x{i}" for i in range(8)]


def trivial(point: dict[str, float]) -> float:
    return sum(x * x for x in point.values())


def start() -> None:
    ray.init(address="local", num_cpus=2, include_dashboard=False, log_to_driver=False)


def ray_init() -> float:
    """The time at which it returned."""
    start()
    return time.time()


def ray_tune() -> float:
    """The driver's CPU seconds for each of trials 21 to 120. The sampler is random, so it costs next to nothing."""
    import optuna
    from ray import tune
    from ray.tune.search.optuna import OptunaSearch

    class Stopwatch(tune.Callback):
        def on_trial_complete(self, *_: object, **__: object) -> None:
            marks.append(time.process_time())

    start()
    marks: list[float] = []
    search = OptunaSearch(sampler=optuna.samplers.RandomSampler(0))
    tune.Tuner(
        lambda config: {"loss": trivial(config)},
        param_space={name: tune.uniform(-2, 2) for name in SPACE},
        tune_config=tune.TuneConfig(
            metric="loss", mode="min", search_alg=search, num_samples=120, max_concurrent_trials=2, reuse_actors=True
        ),
        run_config=tune.RunConfig(storage_path=os.path.abspath("tune"), verbose=0, callbacks=[Stopwatch()]),
    ).fit()
    return (marks[119] - marks[19]) / 100


def actor_loop() -> float:
    """The same for a loop of one's own: Optuna's ask, a call to an actor, and tell. Nothing is recorded."""
    import optuna

    @ray.remote
    class Model:
        def loss(self, point: dict[str, float]) -> float:
            return trivial(point)

    start()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    model, study, marks = Model.remote(), optuna.create_study(sampler=optuna.samplers.RandomSampler(0)), []
    for _ in range(520):
        trial = study.ask()
        study.tell(trial, ray.get(model.loss.remote({name: trial.suggest_float(name, -2, 2) for name in SPACE})))
        marks.append(time.process_time())
    return (marks[519] - marks[19]) / 500


def whole_batches() -> float:
    """Rounds of `sys.argv[2]` points on a process pool that waits for each whole round. The model does the timing."""
    from concurrent.futures import ProcessPoolExecutor

    import numpy as np

    sys.path.insert(0, os.getcwd())
    from model import moments

    width, rng = int(sys.argv[2]), np.random.default_rng(0)
    with ProcessPoolExecutor(2) as pool:
        for _ in range(int(sys.argv[3]) // width):
            list(pool.map(moments, [dict(zip(SPACE, x, strict=True)) for x in rng.uniform(-2, 2, (width, 8)).tolist()]))
    return 0


if __name__ == "__main__":
    print(f"\n{globals()[sys.argv[1]]()}")
