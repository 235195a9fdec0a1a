"""Everything that households take as given. Free entry gives all prices in closed form (Appendix C.1).

While the two places are alike, one place stands for both: a mover lands in the mirror cell, with the productivities
swapped and the taste gap reversed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimation import Infeasible

from . import grids
from .grids import Z_NODES, Size
from .markets import Menus, menus, stacked, success
from .parameters import Parameters
from .saving import Budget
from .states import CELL, OWNER, RENTER


class Place(NamedTuple):
    mu: float
    rent: float
    assets: np.ndarray  # [tenure, node]; renters' nodes are the same in both places


class Economy(NamedTuple):
    p: Parameters
    places: Sequence[Place]
    z: np.ndarray
    z_matrix: np.ndarray
    taste: np.ndarray
    taste_matrix: np.ndarray
    wages: np.ndarray
    jobs: Menus  # by productivity here
    houses: Menus  # by [place, tenure, node]
    budget: Budget

    @property
    def assets(self) -> np.ndarray:
        return self.budget.assets

    @property
    def shape(self) -> tuple[int, ...]:
        """(place, z here, z there, taste, tenure, job, assets)"""
        return len(self.places), Z_NODES, Z_NODES, len(self.taste), *self.budget.services.shape, self.assets.shape[-1]

    @property
    def cells(self) -> np.ndarray:
        """Each cell's number, by (place, z here, z there, taste)."""
        return np.arange(np.prod(self.shape[:4])).reshape(self.shape[:4])

    @property
    def coordinates(self) -> np.ndarray:
        """A CELL for each cell."""
        s = np.empty(self.shape[:4], CELL)
        s["place"], s["z_here"], _, _ = np.indices(s.shape)
        s["g"], s["mirror"] = self.taste, self.cells[::-1, :, :, ::-1].swapaxes(1, 2)
        return s.ravel()

    @property
    def blocks(self) -> np.ndarray:
        """The cells that differ only in productivity, by [block, z here, z there]."""
        return np.moveaxis(self.cells, 3, 1).reshape(-1, Z_NODES, Z_NODES).copy()

    def by_state(self, x: np.ndarray) -> np.ndarray:
        """A view of values or mass by [cell, h, e, a]. The solvers have them by [cell, state]."""
        return x.reshape(-1, *self.shape[4:])


def rent(p: Parameters, mu: float) -> float:
    """Eq. 15 with free entry."""
    return mu * (1 - (1 - p.rental_depreciation_annual) ** (1 / 12) / (1 + p.interest_rate))


def sales(p: Parameters, place: Place, assets: np.ndarray) -> Menus:
    """A seller gets mu - kappa / q (eq. 13), and must end within the renters' borrowing limit."""
    nodes = place.assets[RENTER]
    return menus(nodes, assets + place.mu, p.realtor_cost, nodes[0], p.housing_match_curvature)


def purchases(p: Parameters, place: Place) -> Menus:
    """A buyer pays mu (1 + r / q) / (1 + r) (eq. 12), with the down payment and within the owners' borrowing limit."""
    a, price = place.assets[RENTER], place.mu / (1 + p.interest_rate)
    lowest = np.maximum(a - a / p.down_payment, -p.max_ltv * place.mu)
    return menus(place.assets[OWNER], a - price, price * p.interest_rate, lowest, p.housing_match_curvature)


def job_market(p: Parameters, z: np.ndarray, z_matrix: np.ndarray, steps: int) -> tuple[np.ndarray, Menus]:
    """Wage nodes and menus. A job pays W(z) - k (1 - m) / q, W being the annuity value of its output (eqs. 9-11)."""
    m = (1 - p.separation_rate) / (1 + p.interest_rate)
    W, c_0 = (1 - m) * np.linalg.solve(np.eye(Z_NODES) - m * z_matrix, z), p.vacancy_cost * (1 - m)
    wages, gamma = grids.wages(W - c_0, steps), p.labor_match_curvature
    jobs = menus(wages, W, c_0, wages[0], gamma, q_max=float(success(p.min_job_finding, gamma)))
    if not (jobs.start < jobs.stop).all():
        raise Infeasible("In a slump no wage on the grid is found with chance min_job_finding. Lower it.")
    return wages, jobs


def borrowing_floor(p: Parameters, place: Place) -> np.ndarray:
    """Owners beyond the limit may roll their debt over, but not add to it."""
    renters, owners = place.assets
    if p.amortisation > 0:
        mortgage = (1 - p.amortisation) * np.minimum(owners, 0)
    else:
        mortgage = np.minimum(owners, -p.max_ltv * place.mu)
    return np.array([np.full_like(renters, renters[0]), mortgage])


def build(p: Parameters, size: Size, places: Sequence[Place] = ()) -> Economy:
    """The economy of two like places, unless the places are given."""
    if not places:
        mu = p.construction_cost
        nodes = np.array([grids.renter_assets(p, mu, size.assets), grids.owner_assets(p, mu, size.assets)])
        places = [Place(mu, rent(p, mu), nodes)]
    z, z_matrix = grids.productivity(p)
    wages, jobs = job_market(p, z, z_matrix, size.wage_steps)
    houses = stacked([stacked([purchases(p, at), sales(p, at, at.assets[OWNER])]) for at in places])
    pay = np.r_[p.benefit, wages]
    income = np.array([[pay - place.rent, pay] for place in places])
    services = np.add.outer([0, p.owner_utility], np.r_[p.home_production, np.zeros_like(wages)])
    floor = np.array([borrowing_floor(p, place) for place in places])
    budget = Budget(np.array([place.assets for place in places]), floor, income, services, p.interest_rate)
    economy = Economy(p, places, z, z_matrix, *grids.tastes(p, size.tastes), wages, jobs, houses, budget)

    most_consumption = (economy.assets - floor / (1 + p.interest_rate)).min(axis=2) + income.min(axis=2)
    for tenure, bill in [(RENTER, "rent"), (OWNER, "mortgage")]:
        if most_consumption[:, tenure].min() <= 0:
            raise Infeasible(f"The poorest households cannot pay their {bill} from the benefit or the lowest wage.")
    return economy
