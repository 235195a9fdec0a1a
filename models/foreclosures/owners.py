"""Those who owned a house in week 0, by the size of their loan. Only they can be underwater, and so default."""

from typing import NamedTuple

from numba import njit

from .inputs import Array
from .weeks import Weeks


class Owners(NamedTuple):
    """One entry for each point of the loan-to-value grid. Loans are as of week 0, and all shrink at the same rate."""

    m: Array  # mass
    L: Array  # the loan on the lender's books
    owed: Array  # the part that the owner must repay, after any principal reduction
    spacing: float  # between neighbouring loans


@njit(cache=True)
def last_week_underwater(owners: Owners, gamma_L: float, weeks: Weeks) -> int:
    """The last week in which the largest loan is above the value of a house, or 0."""
    last, largest = 0, owners.L[-1] + owners.spacing / 2
    for t in range(len(weeks)):
        if largest > weeks[t].V_n:
            last = t
        largest *= 1 - gamma_L
    return last


# Sums may be reordered, so that the loop runs in vector registers.
@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nnan", "nsz"})
def move_or_default(
    owners: Owners, m: Array, defaults: Array, house: float, gamma: float, iota: float
) -> tuple[float, float, float, float, float, float, float]:
    """A week in which a house is worth `house` in week-0 loans: movers and `defaults` leave the masses m.

    Returns the mass and the loans of movers, of those who remain, and of defaulters, and what the defaulters owe.
    """
    movers = movers_loans = remain = remaining_loans = defaulters = defaulters_loans = defaulters_owe = 0.0
    L, owed, per_spacing = owners.L, owners.owed, 1 / owners.spacing
    for i in range(len(m)):
        # A grid point stands for a band of loans. The paper's hard threshold would make the moments jump.
        underwater = min(max(0.5 + (owed[i] - house) * per_spacing, 0.0), 1.0)
        move = gamma * (1 - underwater) * m[i]  # an underwater owner is locked in
        default = iota * underwater * m[i]  # default takes both negative equity and a liquidity shock
        stay = m[i] - move - default
        movers, movers_loans = movers + move, movers_loans + move * L[i]
        remain, remaining_loans = remain + stay, remaining_loans + stay * L[i]
        defaulters, defaulters_loans = defaulters + default, defaulters_loans + default * L[i]
        defaulters_owe += default * owed[i]
        m[i], defaults[i] = stay, default
    return movers, movers_loans, remain, remaining_loans, defaulters, defaulters_loans, defaulters_owe


@njit(cache=True, error_model="numpy")
def foreclose_slowly(
    owners: Owners, m: Array, defaults: Array, backlog: Array, cap: float, cure_rate: float
) -> tuple[float, float, float]:
    """Complete at most `cap` foreclosures, pro rata (Section 6.1). Returns them, what they owed, and who was spared.

    The spared are those who still wait and those who have just cured. They cure at the given rate only. The text also
    lets them cure when prices rise, but a cap then helps even at a rate of 0, which reverses the paper's finding.
    """
    waiting = owed = cured = 0.0
    for i in range(len(m)):
        cured += cure_rate * backlog[i]
        m[i] += cure_rate * backlog[i]
        backlog[i] = (1 - cure_rate) * backlog[i] + defaults[i]
        waiting += backlog[i]
        owed += backlog[i] * owners.owed[i]
    completed = cap / waiting if waiting > cap else 1.0
    for i in range(len(m)):
        backlog[i] *= 1 - completed
    return completed * waiting, completed * owed, cured + (1 - completed) * waiting
