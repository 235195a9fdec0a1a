"""Landlords: when they evict, and what a lease is then worth to them (eqs. 16-18).

Neither depends on the unit's quality or on the neighbourhood, only on the rent. A trailing 0 or 1 in a name is the
tenant's employment now.
"""

import numpy as np

from .numerics import Record, kernel, logistic
from .parameters import Technology
from .renters import Group

LEASE = np.dtype(
    [
        # Set here, from the rent.
        ("r", "f8"),
        ("x", "f8", 2),  # the landlord's gain from keeping the tenant, at the mean operating cost
        ("k", "f8", 2),  # the chance that the tenant stays this month
        ("PL", "f8"),  # the landlord's value of the lease when it is signed
        ("a", "f8", 2),  # discounted months housed in each state: a flow z is worth a @ z at signing
        ("da", "f8", 2),  # the slope of a in r: a higher rent makes the landlord slower to evict
        # Set in leases.py.
        ("q", "f8"),
        ("phi", "f8"),  # the chance that a searcher finds a home; 0 if the market is closed
        ("psi", "f8"),  # the chance that a vacancy is filled
        ("g", "f8"),  # the searcher's expected gain
    ]
)


@kernel
def months_begun(keep: float, find: float, k0: float, k1: float, d: float, j: int) -> tuple[float, float]:
    """Row j of (I - d P diag(k))^-1 P: the months that a tenant who signs in state j begins jobless, and employed.

    The tenant stays through a month with probability k0 or k1, and each further month counts d times the last.
    """
    employed, persistence = keep if j else find, d * (keep - find)
    determinant = 1 - d * (1 - find) * k0 - d * keep * k1 + d * persistence * k0 * k1
    return (1 - employed - (1 - j) * persistence * k1) / determinant, (employed - j * persistence * k0) / determinant


@kernel
def set_rent(p: Technology, group: Group, j: int, r: float, lease: Record) -> None:
    """Fill in the landlord's side of a lease signed in state j at the rent r. PL is NaN if it does not converge."""
    keep, find, lam, s, d = group.keep, group.find, group.lam, p.sigma_f, p.beta * (1 - p.separation_rate)
    flow0, flow1 = group.S - p.f_bar, r - p.f_bar

    # Newton's method on x = flow + d P L(x). L is convex with slope k, so it converges from anywhere.
    x0, x1 = flow0, flow1
    lease.PL = np.nan
    for _ in range(100):
        # Eq. 18: the landlord wishes to keep the tenant with chance `keeps`. Eq. 16, before the cost draw, is L.
        (keeps0, option0), (keeps1, option1) = logistic(x0 / s), logistic(x1 / s)
        k0, k1 = 1 - lam + lam * keeps0, 1 - lam + lam * keeps1
        L0, L1 = lam * s * option0 + (1 - lam) * x0, lam * s * option1 + (1 - lam) * x1
        PL0, PL1 = (1 - find) * L0 + find * L1, (1 - keep) * L0 + keep * L1
        error0, error1 = flow0 + d * PL0 - x0, flow1 + d * PL1 - x1
        (n00, n01), (n10, n11) = months_begun(keep, find, k0, k1, d, 0), months_begun(keep, find, k0, k1, d, 1)
        if abs(error0) + abs(error1) < 1e-14 * (1 + abs(x0) + abs(x1)):
            lease.PL = PL1 if j else PL0
            break
        x0 += error0 + d * (n00 * k0 * error0 + n01 * k1 * error1)
        x1 += error1 + d * (n10 * k0 * error0 + n11 * k1 * error1)

    # A unit more of rent raises x by the months in which it is paid, and k by the logistic density times that.
    dk0 = lam * keeps0 * (1 - keeps0) / s * d * n01 * k1
    dk1 = lam * keeps1 * (1 - keeps1) / s * (1 + d * n11 * k1)
    n0, n1 = (n10, n11) if j else (n00, n01)
    lease.r = r
    lease.x[0], lease.x[1] = x0, x1
    lease.k[0], lease.k[1] = k0, k1
    lease.a[0], lease.a[1] = n0 * k0, n1 * k1
    lease.da[0] = n0 * dk0 + d * (n0 * dk0 * n00 + n1 * dk1 * n10) * k0
    lease.da[1] = n1 * dk1 + d * (n0 * dk0 * n01 + n1 * dk1 * n11) * k1
