"""Tests that need only stored results: Wald's of equalities, and the distance between two nested runs."""

from collections.abc import Collection, Sequence
from math import inf, isclose

import numpy as np
from scipy.special import fdtrc

from estimation.errors import InputError
from estimation.inference.finite_sample import p_value
from estimation.notices import listed
from estimation.problem.hypotheses import restrictions
from estimation.result_types import JTest, Record


def wald_test(record: Record, texts: Sequence[str]) -> JTest:
    """r'(RΣR')⁻¹r for the equalities r = 0 among parameters and moments. InputError if it cannot be computed."""
    if not (joint := record.get("estimate_covariance")):
        raise InputError("This run has no standard errors, so nothing can be tested. Its warnings say why.")
    moments = {name: value for name, value in record["moments"].items() if value is not None}
    parameters = record["fixed"] | record["inherited"] | record["estimates"]
    excesses = restrictions(texts, moments | parameters)
    named = list(dict.fromkeys(name for excess in excesses for name in excess.slopes))
    named = [name for name in named if name in joint or name in record["estimates"] or name not in parameters]
    covariance = _covariance(record, named, parameters.keys())
    R = np.array([[float(excess.slopes.get(name, 0)) for name in named] for excess in excesses])
    r, S = np.array([float(excess.constant) for excess in excesses]), R @ covariance @ R.T
    sd = np.sqrt(np.maximum(np.diag(S), 0))
    if (sd <= 1e-7 * np.abs(R) @ np.sqrt(np.diag(covariance))).any():
        raise InputError(f"{listed(texts)} has an equality that cannot vary, since the spec itself fixes its value.")
    values, Q = np.linalg.eigh(S / np.outer(sd, sd))
    is_real, z = values > 1e-12, Q.T @ (r / sd)
    if np.abs(z[~is_real]).max(initial=0.0) > 1e-6 * (1 + np.abs(z).max()):
        raise InputError(f"The equalities {listed(texts)} contradict each other, or the spec. Leave one out.")
    statistic, dof = float(np.sum(z[is_real] ** 2 / values[is_real])), int(is_real.sum())
    each = record.get("degrees_of_freedom") or {}
    nu = min((each.get(name) or inf for name in (named if parameters.keys() >= set(named) else each)), default=inf)
    return JTest(statistic=statistic, dof=dof, p_value=p_value(statistic, dof, nu))


def _covariance(record: Record, names: Sequence[str], parameters: Collection[str]) -> np.ndarray:
    """Among parameters and moments. What a moment's error has beyond its slopes is its own simulation's noise."""
    joint, slopes, fit = record["estimate_covariance"], record["jacobian"]["slopes"], record["moment_fit"]
    for name in names:
        if name not in joint if name in parameters else fit[name]["se"] is None:
            raise InputError(f"'{name}' has no standard error, so it cannot be tested. The run's warnings say why.")
    rows = [{name: 1.0} if name in parameters else slopes[name] for name in names]
    loadings = np.reshape([[row.get(column) or 0.0 for column in joint] for row in rows], (len(rows), len(joint)))
    covariance: np.ndarray = loadings @ np.array([list(row.values()) for row in joint.values()]) @ loadings.T
    stated = [0.0 if name in parameters else fit[name]["se"] ** 2 for name in names]
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), stated))
    return covariance


def distance_test(full: Record, restricted: Record) -> JTest | None:
    """The rise in J, for two runs on the same data of which the second restricts the first. None if it does not.

    J is the least efficiently weighted loss whatever weights gave the estimate, so this holds under any of them.
    """
    first, second = full.get("j_test") or JTest(statistic=0.0, dof=0, p_value=1.0), restricted.get("j_test")
    if not (full.get("standard_errors") and second):
        return None
    # J takes an estimate on a bound as fixed, but the restriction is judged against a run in which it was free.
    if (dof := _dof(restricted, second) - _dof(full, first)) <= 0:
        return None
    rise = second["statistic"] - first["statistic"]
    if rise < 0 and not isclose(second["statistic"], first["statistic"], rel_tol=0.1, abs_tol=0.5):
        return None
    statistic, nu = max(rise, 0.0), full.get("covariance_dof") or inf
    if nu == inf:
        return JTest(statistic=statistic, dof=dof, p_value=p_value(statistic, dof))
    left = max(nu - second["dof"] + 1, 1.0)
    chance = fdtrc(dof, left, statistic * left / (dof * (nu + first["statistic"])))
    return JTest(statistic=statistic, dof=dof, p_value=float(chance))


def _dof(run: Record, test: JTest) -> int:
    return test["dof"] - len(run["identification"]["on_bound"])
