import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from estimation import InputError
from estimation.microdata.moments import moments_from_data
from estimation.problem.targets import read_targets
from estimation.tables.matrices import read_matrix

PEOPLE, WAVES = 60, 5
DRAWS = 400
NOISE = 3 / np.sqrt(2 * DRAWS)  # three standard deviations of a bootstrap standard error, in relative terms


@pytest.fixture(scope="module")
def panel():
    rng, n = np.random.default_rng(0), PEOPLE * WAVES
    y = np.repeat(rng.normal(size=PEOPLE), WAVES) + 0.5 * rng.normal(size=n)
    columns = {"id": np.repeat(np.arange(PEOPLE), WAVES), "y": y, "z": y + rng.normal(size=n)}
    return pd.DataFrame(columns | {"w": rng.lognormal(size=n)}).sample(frac=1, random_state=0)


def ar1(n, rho=0.6):
    return pd.DataFrame({"y": lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=n))})


def test_a_family_of_values_per_row_may_be_a_mapping_of_its_own(panel):
    targets, covariance = moments_from_data(panel, lambda d: {"mean": {"y": d.y, "z": d.z}})
    assert targets.to_dict() == pytest.approx({"mean[y]": panel.y.mean(), "mean[z]": panel.z.mean()})
    assert covariance.to_numpy() == pytest.approx(panel[["y", "z"]].cov().to_numpy() / len(panel))


def test_means_have_the_sample_covariance_over_n_and_are_ready_for_estimation(panel):
    targets, covariance = moments_from_data(panel, lambda d: d[["y", "z"]])
    read = read_targets(targets)
    assert read.names == ("y", "z")
    np.testing.assert_allclose(read.values, panel[["y", "z"]].mean())
    np.testing.assert_allclose(read_matrix(covariance, read.names, "covariance"), panel[["y", "z"]].cov() / len(panel))


def test_clustered_means_vary_as_the_clusters_means_do(panel):
    result = moments_from_data(panel, lambda d: {"y": d.y, "z": d.z}, cluster="id")
    np.testing.assert_allclose(result.covariance, panel.groupby("id")[["y", "z"]].mean().cov() / PEOPLE)


def test_a_weighted_mean_has_the_survey_formula_whatever_the_weights_scale(panel):
    y, w, n = panel.y, panel.w, len(panel)
    mean = np.average(y, weights=w)
    for weights in ("w", 1e6 * w):
        result = moments_from_data(panel, lambda d: d.y, weights=weights)
        assert result.targets["y"] == pytest.approx(mean)
        assert result.covariance.iloc[0, 0] == pytest.approx(n / (n - 1) * ((w * (y - mean)) ** 2).sum() / w.sum() ** 2)


def test_nan_leaves_a_row_out_of_one_mean_only(panel):
    result = moments_from_data(panel, lambda d: {"y": d.y, "high": d.y.where(d.z > 0), "same": 0 * d.y + 0.1})
    high, n = panel.y[panel.z > 0], len(panel)
    assert result.targets.tolist() == pytest.approx([panel.y.mean(), high.mean(), 0.1])
    assert result.covariance.loc["high", "high"] == pytest.approx(high.var(ddof=0) / len(high) * n / (n - 1))
    assert result.standard_errors["same"] == 0


@pytest.mark.parametrize(
    ("function", "design"),
    [
        (lambda d: {"y": d.y.mean()}, {}),
        (lambda d: {"y": d.y.mean()}, {"cluster": "id"}),
        (lambda d: {"y": d.y}, {"cluster": "id", "weights": "w"}),
        (lambda d, weights: {"y": np.average(d.y, weights=weights)}, {"weights": "w"}),
        (lambda d: {"y": np.average(d.y, weights=d.w)}, {"weights": "w", "cluster": "id"}),
    ],
)
def test_the_bootstrap_agrees_with_the_formula(panel, function, design):
    formula = moments_from_data(panel, lambda d: d.y, **design)
    bootstrap = moments_from_data(panel, function, method="bootstrap", draws=DRAWS, **design)
    assert bootstrap.targets["y"] == pytest.approx(formula.targets["y"])
    assert bootstrap.standard_errors["y"] == pytest.approx(formula.standard_errors["y"], rel=NOISE)


def test_the_bootstrap_repeats_steps_that_the_function_takes(panel):
    result = moments_from_data(panel, lambda d: {"centred": d.y - d.y.mean()}, method="bootstrap", draws=20)
    assert result.standard_errors["centred"] < 1e-14


@pytest.mark.parametrize("indexed", [False, True])
def test_a_person_drawn_twice_is_two_people(panel, indexed):
    data = panel.set_index("id", append=True) if indexed else panel
    result = moments_from_data(data, lambda d: {"waves": d.groupby("id").size().mean()}, cluster="id", draws=20)
    assert (result.targets["waves"], result.standard_errors["waves"]) == (WAVES, 0)


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("cluster", ["household", "labels by row"])
def test_so_is_a_person_within_a_cluster_drawn_twice(panel, cluster, indexed):
    data = panel.assign(household=panel.id // 2, id="person " + panel.id.astype(str))
    cluster = cluster if cluster in data else data.id.to_numpy()
    data = data.set_index("id") if indexed else data
    result = moments_from_data(data, lambda d: {"waves": d.groupby("id").size().mean()}, cluster=cluster, draws=20)
    assert (result.targets["waves"], result.standard_errors["waves"]) == (WAVES, 0)


def test_an_identifier_may_be_a_fraction_or_an_unnamed_index(panel):
    def waves(by):
        return lambda d: {"waves": d.groupby(**by).size().mean()}

    fraction = moments_from_data(panel.assign(id=panel.id + 0.01), waves({"by": "id"}), cluster="id", draws=20)
    y = panel.y.set_axis(panel.id.to_numpy())
    unnamed = moments_from_data(y, waves({"level": 0}), cluster=y.index, draws=20)
    assert fraction.standard_errors["waves"] == unnamed.standard_errors["waves"] == 0
    spread = moments_from_data(y, lambda d: {"v": d.groupby(level=0).sum().var()}, cluster=y.index, draws=20)
    named = moments_from_data(panel, lambda d: {"v": d.groupby("id").y.sum().var()}, cluster="id", draws=20)
    assert spread.standard_errors["v"] == pytest.approx(named.standard_errors["v"])


def test_errors_that_would_be_wrong_in_silence_are_refused_or_warned_of(panel, caplog):
    with pytest.raises(InputError, match="'one' rests on one row or cluster"):
        moments_from_data(panel, lambda d: {"all": d.y, "one": d.y.where(d.id == 3)}, cluster="id")
    with pytest.raises(InputError, match="does not use the weights"):
        moments_from_data(panel, lambda d, weights: {"y": d.y.mean()}, weights="w")
    moments_from_data(panel, lambda d: {"y": panel.y.mean()}, draws=20)
    assert "No moment varies" in caplog.text


def test_a_number_that_describes_a_cluster_is_not_taken_for_its_name(panel):
    data = panel.assign(size=panel.id + 1, notes=[[]] * len(panel))
    moments = moments_from_data(
        data, lambda d: {"big": (d["size"] > 30).mean(), "total": 1e14}, cluster="id", draws=DRAWS
    )
    assert moments.standard_errors["big"] == pytest.approx(0.5 / np.sqrt(PEOPLE - 1), rel=NOISE)


def test_a_function_that_looks_clusters_up_keeps_their_labels(panel):
    looked_up = moments_from_data(panel, lambda d: {"m": d.y[d.id < 30].mean()}, cluster="id", draws=20)
    copied = moments_from_data(panel.assign(c=panel.id), lambda d: {"m": d.y[d.c < 30].mean()}, cluster="id", draws=20)
    assert looked_up.covariance.equals(copied.covariance)


def test_draws_are_aligned_by_name_and_fixed_by_the_seed():
    data = pd.DataFrame({"tenure": ["own", "rent"] * 50})

    def run(seed):
        return moments_from_data(data, lambda d: d.tenure.value_counts(normalize=True), draws=DRAWS, seed=seed)

    result = run(0)
    assert result.standard_errors["own"] == pytest.approx(0.05, rel=NOISE)
    assert result.covariance.equals(run(0).covariance) and not result.covariance.equals(run(1).covariance)


@pytest.mark.parametrize("lags", [0, 1, 7])
def test_hac_is_newey_and_wests_sum(panel, lags):
    e, n = (panel[["y", "z"]] - panel[["y", "z"]].mean()).to_numpy(), len(panel)
    kernel = np.maximum(0, 1 - abs(np.subtract.outer(np.arange(n), np.arange(n))) / (lags + 1))
    result = moments_from_data(panel, lambda d: d[["y", "z"]], lags=lags)
    np.testing.assert_allclose(result.covariance, e.T @ kernel @ e / (n * (n - 1)))


@pytest.mark.parametrize(
    ("function", "method"), [(lambda d: d.y, "hac"), (lambda d: d.y, "block"), (lambda d: {"y": d.y.mean()}, "block")]
)
def test_default_windows_find_the_long_run_variance_of_an_ar1(function, method):
    result = moments_from_data(ar1(20_000), function, method=method, draws=DRAWS)
    assert result.standard_errors["y"] == pytest.approx(1 / (1 - 0.6) / np.sqrt(20_000), rel=0.15)


def test_the_default_number_of_lags_ignores_units():
    data = ar1(500).assign(z=np.random.default_rng(2).normal(size=500))
    plain, scaled = (moments_from_data(d, lambda d: d, method="hac") for d in (data, data * [1e-6, 1e6]))
    np.testing.assert_allclose(scaled.standard_errors, plain.standard_errors * [1e-6, 1e6])


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda d: {"y": d.y.mean()}, {"weights": "w"}, "does not use the weights"),
        (lambda d: {"y": d.y.mean()}, {"method": "hac"}, "one value per row"),
        (lambda d: {"y": d.y.mean()}, {"draws": 1}, "draws is 1"),
        (lambda d: {"y": d.y, "z": d.z.mean()}, {}, "'z' does not"),
        (lambda d: {"y": d.y.sort_values()}, {}, "data's order"),
        (lambda d: d[["y"]].iloc[1:], {}, "only some of the rows"),
        (lambda d: {"y": d.y[d.y > 99].mean()}, {}, "'y' is nan in the data"),
        (lambda d: {"y": d.y[d.id == 0].mean()}, {"cluster": "id", "draws": 30}, "too few rows"),
        (lambda d: None, {}, "named moments"),
        (lambda d: d.y, {"cluster": "ID"}, "Did you mean 'id'"),
        (lambda d: d.y, {"cluster": np.zeros(PEOPLE * WAVES)}, "one cluster"),
        (lambda d: d.y, {"cluster": [None] * PEOPLE * WAVES}, "missing in row"),
        (lambda d: d.y, {"weights": "y"}, "none negative"),
        (lambda d: d.y, {"weights": pd.Series(np.ones(PEOPLE * WAVES))}, "another index"),
        (lambda d: d.y, {"cluster": "id", "lags": 2}, "one time series"),
        (lambda d: d.y, {"method": "bootstrap", "lags": 2}, "belongs to method='hac'"),
        (lambda d: d.y, {"method": "blocks"}, "Did you mean 'block'"),
    ],
)
def test_what_would_give_a_wrong_covariance_is_refused(panel, function, options, message):
    with pytest.raises(InputError, match=message):
        moments_from_data(panel, function, **options)
