"""What a model sees on real Ray workers."""

import os

import numpy as np
import pandas as pd
import pytest
from numba import njit
from threadpoolctl import threadpool_limits

import estimation
from tests.helpers import HERE

pytestmark = pytest.mark.usefixtures("shared_ray")

ON_RAY = {"workers": 2, "tracking": "off"}
BRIEFLY = {"search": {"method": "least_squares"}, "inference": "off"}

AR1 = """
    import os, random, time
    import numpy as np
    from numba import njit

    @njit(cache=True)
    def simulate(rho, sigma, shocks):
        level = variance = covariance = 0.0
        for shock in shocks:
            before, level = level, rho * level + sigma * shock
            variance += level * level
            covariance += level * before
        return variance / len(shocks), covariance / len(shocks)

    def moments(params, seed, periods=500):
        time.sleep(random.random() * 0.002)
        shocks = np.random.default_rng(seed).standard_normal(periods)
        variance, covariance = simulate(params["rho"], params["sigma"], shocks)
        return {"variance": variance, "covariance": covariance}
"""


@pytest.mark.parametrize(
    "search",
    [{"method": "auto"}, {"starts": 20}, {"method": "nelder_mead"}, {"method": "optuna", "trials": 48}],
    ids=["auto", "two heats", "nelder_mead", "optuna"],
)
@pytest.mark.slow
def test_history_is_the_same_on_0_1_and_3_workers_and_finds_the_truth(project, search):
    project.write("ar1.py", AR1)
    spec = {"model": "ar1.py", "parameters": {"rho": (0, 0.95), "sigma": (0.1, 2)}, "seed": 7, "search": search}
    truth = {"rho": 0.7, "sigma": 0.4}
    spec["targets"] = estimation.evaluate(spec | {"targets": {"variance": 1}}, at=truth)["moments"]
    first, *others = (estimation.run(spec, workers=workers, tracking="off") for workers in (0, 1, 3))
    assert first.estimates == pytest.approx(truth, abs=1e-4)
    assert 8 < first.history["round"].value_counts().max() <= 16
    for other in others:
        pd.testing.assert_frame_equal(other.history, first.history, check_exact=True)
        assert (other.directory / "result.json").read_bytes() == (first.directory / "result.json").read_bytes()


@pytest.mark.parametrize("decorator", ["njit(cache=True)", "njit", "njit('f8(f8)')"])
@pytest.mark.slow
def test_each_worker_compiles_at_most_once_and_a_second_run_not_at_all(project, decorator):
    project.write(
        "model.py",
        f"""
        import os, time
        from numba import njit

        @{decorator}
        def square(x):
            return x * x

        def moments(params):
            time.sleep(0.01)
            value = square(params["x"])
            return dict(square=value, pid=os.getpid(), compiled=sum(square.stats.cache_misses.values()))
        """,
    )
    cases = [{"parameters": {"x": x}} for x in range(200)]
    first = estimation.tabulate("model.py", cases, **ON_RAY)
    assert first["square"].tolist() == [x * x for x in range(200)]
    assert first["pid"].nunique() <= 2 and os.getpid() not in first["pid"].values
    assert first["compiled"].max() == ("f8" not in decorator)  # one with a signature is compiled by the driver
    assert estimation.tabulate("model.py", cases[:20], **ON_RAY)["compiled"].max() == 0


def test_a_function_from_a_script_is_not_compiled_again_either(project):
    @njit
    def cube(x):
        return x**3

    def moments(params):
        return {"cube": cube(params["x"]), "compiled": sum(cube.stats.cache_misses.values())}

    runs = [estimation.tabulate(moments, [{"parameters": {"x": 2}}], **ON_RAY) for _ in range(2)]
    assert [run[["cube", "compiled"]].values.tolist() for run in runs] == [[[8, 1]], [[8, 0]]]


@pytest.mark.slow
def test_workers_that_start_cold_together_do_not_poison_a_gufunc_cache(project):
    project.write(
        "model.py",
        """
        import time
        import numpy as np
        from numba import guvectorize

        @guvectorize(["(f8[:], f8, f8[:])"], "(n),()->(n)", cache=True)
        def scaled(x, factor, out):
            out[:] = x * factor

        def moments(params):
            time.sleep(0.2)
            return {"total": scaled(np.ones(3), params["x"]).sum()}
        """,
    )
    for _ in range(3):
        table = estimation.tabulate(
            "model.py", [{"parameters": {"x": x}} for x in range(40)], workers=4, tracking="off"
        )
        assert table["total"].tolist() == [3 * x for x in range(40)]


@pytest.mark.parametrize(("workers", "cpus"), [(0, 1), (2, 1), (1, 2)])
def test_numba_blas_and_openmp_are_held_to_the_workers_share(project, workers, cpus):
    project.write(
        "model.py",
        """
        import os, numba, scipy.linalg, threadpoolctl

        def moments(params):
            pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
            return {"numba": numba.get_num_threads(), "most": max(pools), "least": min(pools),
                    "children": int(os.environ["OMP_NUM_THREADS"])}
        """,
    )
    with threadpool_limits(3):
        row = estimation.tabulate("model.py", [{}], workers=workers, tracking="off", evaluation={"cpus": cpus}).iloc[0]
    assert row[["numba", "most", "least", "children"]].tolist() == [cpus] * 4


@pytest.mark.slow
def test_a_closure_with_a_typed_kernel_may_write_to_its_options_and_later_calls_see_them_clean(project):
    @njit("f8(f8[::1], f8)")
    def scale_in_place(shocks, factor):
        shocks *= factor
        return shocks.sum()

    offset = np.array([1.0, 2.0])

    def moments(params, shocks):
        return {"total": scale_in_place(shocks, params["x"]) + offset.sum()}

    shocks = np.ones(100_000)
    here, there = (
        estimation.estimate(moments, {"x": (0, 1)}, {"total": 25_003}, options={"shocks": shocks}, **BRIEFLY, **where)
        for where in (HERE, ON_RAY)
    )
    assert here.estimates["x"] == pytest.approx(0.25)
    pd.testing.assert_frame_equal(here.history, there.history, check_exact=True)
    assert (shocks == 1).all() and not any("deterministic" in warning for warning in there.warnings)


def test_a_class_is_built_once_in_each_worker_and_what_it_prints_goes_to_the_log(project, capfd):
    project.write(
        "model.py",
        """
        import ctypes

        class Economy:
            def __init__(self, seed, slope):
                print("building with", seed, slope)
                self.slope = slope

            def __call__(self, params):
                ctypes.CDLL(None).puts(b"from C")
                return {"y": self.slope * params["x"]}
        """,
    )
    result = estimation.estimate("model.py:Economy", {"x": (0, 1)}, {"y": 1}, options={"slope": 4}, seed=3, **ON_RAY)
    log = (result.directory / "model.log").read_text()
    assert result.estimates["x"] == pytest.approx(0.25)
    assert log.count("building with 3 4") in (2, 3)  # one of them in the new worker that confirms the estimate
    assert log.count("from C") >= result.evaluations
    assert "from C" not in "".join(capfd.readouterr())


def test_a_new_worker_runs_the_code_that_the_run_began_with(project):
    """The first call edits the model's file and kills its worker."""
    project.write(
        "model.py",
        """
        import os, pathlib

        def moments(params, folder):
            if not (flag := pathlib.Path(folder, "edited")).exists():
                flag.touch()
                pathlib.Path(folder, "model.py").write_text("def moments(params, folder): return {'y': -1}")
                os.kill(os.getpid(), 9)
            return {"y": 2 * params["x"]}
        """,
    )
    cases = [{"parameters": {"x": x}, "options": {"folder": str(project.path)}} for x in range(4)]
    assert estimation.tabulate("model.py", cases, workers=1, tracking="off")["y"].tolist() == [0, 2, 4, 6]


def test_a_model_that_cannot_be_sent_is_refused_before_anything_is_written(project):
    import threading

    lock = threading.Lock()
    with pytest.raises(estimation.InputError, match=r"cannot be sent to the workers.*workers=0"):
        estimation.estimate(lambda params: {"y": params["x"] + lock.locked()}, {"x": (0, 1)}, {"y": 1}, **ON_RAY)
    assert not (project.path / "runs").exists()
