"""What is measured in the INVENTED city: moments, policies, welfare and other equilibria (S.6)."""

from collections.abc import Mapping

import numpy as np

from estimation import InputError

from . import city
from .equilibrium import Households, State, primitives, solve
from .households import Array
from .inputs import check_choice, complete, count_households

CENTRED = city.CENTRALITY - city.CENTRALITY.mean()


def moments(
    params: Mapping[str, float],
    seed: int = 0,
    households: int | None = None,
    str_allowed: bool = True,
    endogenous: bool = True,
    start: str | None = None,
) -> dict[str, float]:
    """What each type of household would need in compensation for a policy, and twelve moments of the invented city.

    Moments are exact, or with `households` those of one sample of that size. A policy is `str_tax`, or a ban on
    short-term rentals (`str_allowed` false). The `start` of the search is `equal` amenities of 1, or the `baseline`:
    the equilibrium without the policy. It defaults to the baseline if there is a policy. With `endogenous` false,
    amenities stay where they start.
    """
    people, before, after = equilibria(params, str_allowed, endogenous, start)
    m = flows(people, after)
    if households is not None:
        m = draw_sample(m, count_households(households), seed)
    return compensation(people, before, after) | measure(m, after)


def locations(params: Mapping[str, float], str_allowed: bool = True) -> dict[str, Array]:
    """The city location by location: rents, amenities, short-term rentals, and each type's share of residents."""
    _, _, state = equilibria(params, str_allowed)
    residents = city.MASS[:, None] * state.pi[:, 1:].sum(axis=2)
    leisure, family = np.exp(state.log_a).T
    shares = dict(zip(city.TYPES, residents / residents.sum(axis=0), strict=True))
    return {"rent": np.exp(state.log_R), "leisure": leisure, "family": family, "str_share": state.S, **shares}


def restart(params: Mapping[str, float], seed: int = 0, spread: float = 0.5, log_sd: float = 0.0) -> dict[str, float]:
    """S.6.2: disturb the equilibrium's amenities at random, solve again, and say how far off the new solution is.

    The paper's disturbance is uniform, up to `spread` times an amenity's lowest level. It can miss equilibria that
    lie further off, so `log_sd` adds a normal one to the logs.
    """
    if not 0 <= spread < 1:
        raise InputError(f"Option 'spread' is {spread}. Keep it from 0 to below 1, so that amenities stay positive.")
    _, _, first = equilibria(params)
    a = np.exp(first.log_a)
    rng = np.random.default_rng(seed)
    log_a = np.log(a + spread * a.min(axis=0) * rng.uniform(-1, 1, a.shape)) + log_sd * rng.standard_normal(a.shape)
    second = solve(*primitives(complete(params, city.DEFAULTS), True), first._replace(log_a=log_a))
    return {"log_amenity_distance": float(np.abs(second.log_a - first.log_a).max())}


def equilibria(
    params: Mapping[str, float], str_allowed: bool = True, endogenous: bool = True, start: str | None = None
) -> tuple[Households, State, State]:
    """Households' preferences, and the city before and after the policy."""
    check_choice("str_allowed", str_allowed, (True, False))
    check_choice("endogenous", endogenous, (True, False))
    check_choice("start", start, (None, "equal", "baseline"))
    params = complete(params, city.DEFAULTS)
    policy = params["str_tax"] != 0 or not str_allowed
    from_baseline = policy if start is None else start == "baseline"
    people, markets = primitives(params | {"str_tax": 0.0}, str_allowed=True)
    before = solve(people, markets, endogenous=endogenous or from_baseline)
    if not policy:
        return people, before, before
    return people, before, solve(*primitives(params, str_allowed), before if from_baseline else None, endogenous)


def flows(people: Households, state: State) -> Array:
    """m[k, o, τ, d]: the share of all households that are of type k, in state (o, τ), and choose d."""
    destinations = people.exp_MC * state.n[:, None, :] / state.G[:, :, None]  # of those who leave o
    P = (1 - state.stay)[..., None] * destinations[:, :, None, :]
    here = np.arange(city.J + 1)
    P[:, here, :, here] = state.stay.swapaxes(0, 1)
    return ((city.MASS / city.MASS.sum())[:, None, None] * state.pi)[..., None] * P


def draw_sample(m: Array, households: int, seed: int) -> Array:
    """The frequencies of the flows in a random sample of households."""
    return np.random.default_rng(seed).multinomial(households, m.ravel()).reshape(m.shape) / households


def measure(m: Array, state: State) -> dict[str, float]:
    """The moments of flows m. Rents, amenities and short-term rentals are known without sampling error."""
    city_share = m[:, 1:].sum()
    residents = m[:, 1:] / city_share  # [k, j, τ, d]
    N = residents.sum(axis=(2, 3))  # [k, j]
    moves = residents.sum(axis=0)  # [j, τ, d]
    by_tenure = moves.sum(axis=(0, 2))
    hazard = 1 - np.einsum("jtj->t", moves[:, :, 1:]) / by_tenure
    inner_moves = moves[:, :, 1:].sum(axis=1) * (city.DISTANCE > 0)
    move_rate = inner_moves.sum()
    type_shares = N.sum(axis=1)
    singles, young, older = N @ state.log_a / type_shares[:, None]  # the mean log amenities that each type lives among
    values = {
        "city_share": city_share,
        "move_rate": move_rate,
        "exit_rate": moves[:, :, 0].sum(),
        "move_distance_km": np.vdot(inner_moves, city.DISTANCE) / move_rate,
        "hazard_ratio": hazard[1] / hazard[0],
        # S.6.4. The entropy of type given location is the joint entropy less that of location.
        "entropy_index": 1 - (entropy(N) - entropy(N.sum(axis=0))) / entropy(type_shares),
        "mean_log_rent": state.log_R.mean(),
        "rent_gradient": CENTRED @ state.log_R / (CENTRED @ CENTRED),
        "str_share": state.S @ city.FLOOR_SPACE / city.FLOOR_SPACE.sum(),
        "leisure_gap": singles[0] - older[0],
        "family_gap": young[1] - singles[1],
        "singles_share": type_shares[0],
    }
    return {name: float(value) for name, value in values.items()}


def entropy(shares: Array) -> float:
    positive = shares[shares > 0]
    return float(-positive @ np.log(positive))


def compensation(people: Households, before: State, after: State) -> dict[str, float]:
    """S.6.6: the percent of income that would make up for the policy, so that a positive number is a loss."""
    utility_lost = (before.pi * before.V - after.pi * after.V).sum(axis=(1, 2))
    percent = 100 * np.expm1((1 - people.beta) * -city.HOUSING_SHARE / people.rent_coef * utility_lost)
    return {f"compensation_pct_{name}": value for name, value in zip(city.TYPES, percent.tolist(), strict=True)}
