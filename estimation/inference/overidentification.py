"""Hansen's J test, for any weighting and for a singular covariance."""

from typing import NamedTuple

import numpy as np

from estimation.arrays import Array
from estimation.inference.identification import split
from estimation.inference.linearisation import Linearisation, orthonormalised
from estimation.problem.covariance import spectrum


class JTest(NamedTuple):
    statistic: float
    dof: int
    p_value: float


def unexplained(linear: Linearisation, gaps: Array, V: Array, exact: bool) -> tuple[Array, int] | None:
    """What no move of the parameters can explain of each column of `gaps`, in units of its error; and its dimension.

    Its squares sum to J = g'(MVM')⁺g, with M = I - GΛ, on rank(MVM') degrees of freedom (Newey, 1985). That equals the
    least value of (g + Gδ)'V⁻¹(g + Gδ) over δ, which is computed here: it needs no second decision about rank. V is
    among the gaps that count. An `exact` one was computed here, and not read with rounded digits. None if there is
    nothing left to test.
    """
    used = linear.counted
    g, G, errors = gaps[used], linear.G[used], linear.G_errors[used]
    varies = np.diag(V) > 0
    if not varies.any():
        return None
    factors = spectrum(V[np.ix_(varies, varies)], exact=exact)

    # A combination of targets that does not vary is either an identity of the model too, as when shares sum to one,
    # or else a restriction that δ must meet exactly.
    null = (factors.null / factors.sd[:, None]).T
    margin = 1e-3 * np.linalg.norm(G[varies] / factors.sd[:, None], axis=0)
    C, c = np.vstack([G[~varies], null @ G[varies]]), np.concatenate([g[~varies], null @ g[varies]])
    C_errors = np.vstack([errors[~varies], np.sqrt(null**2 @ errors[varies] ** 2) + margin])
    restricts = (np.abs(C) > 3 * C_errors).any(axis=1)
    C, c, C_errors = C[restricts], c[restricts], C_errors[restricts]
    tied = split(C, C_errors, linear.directions.seen)
    Q, T = orthonormalised(C @ tied.seen)
    g = g - G @ (tied.seen @ (T @ (Q.T @ c)))

    dof = factors.rank - tied.blind.shape[1]
    if dof <= 0:
        return None
    P = factors.inverse_root
    Q, _ = orthonormalised(P @ G[varies] @ tied.blind)
    whitened = P @ g[varies]
    return whitened - Q @ (Q.T @ whitened), dof
