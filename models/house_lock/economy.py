"""Everything that households take as given. Free entry gives all prices in closed form (Appendix C.1).

A cell is (place, productivity here, productivity there, taste gap). It holds a flat vector over (tenure, job, assets),
where tenure 1 is owning and job 0 is none. While the two places are alike, one place stands for both: a mover lands in
the mirror cell, with the productivities swapped and the taste gap reversed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimation import Infeasible

from . import grids
from .grids import Z_NODES, Size
from .markets import Menus, joined, menus, success
from .parameters import Parameters

RENTER, OWNER = 0, 1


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
    houses: Menus  # by (place, tenure, asset node)
    income: np.ndarray  # [place, tenure, job], after rent
    services: np.ndarray  # [tenure, job]: home production and the services of owning
    floor: np.ndarray  # [place, tenure, node]: the least that may be carried into next month

    @property
    def assets(self) -> np.ndarray:
        return np.array([place.assets for place in self.places])

    @property
    def shape(self) -> tuple[int, ...]:
        """(place, z here, z there, taste, tenure, job, assets)"""
        return len(self.places), Z_NODES, Z_NODES, len(self.taste), *self.services.shape, self.floor.shape[-1]

    @property
    def cells(self) -> np.ndarray:
        """Each cell's number, by (place, z here, z there, taste)."""
        return np.arange(np.prod(self.shape[:4])).reshape(self.shape[:4])

    @property
    def mirror(self) -> np.ndarray:
        """The cell that a mover from each cell lands in."""
        return self.cells[::-1, :, :, ::-1].swapaxes(1, 2).flatten()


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
    if not np.diff(jobs.first).all():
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
    houses = joined([menu for at in places for menu in (purchases(p, at), sales(p, at, at.assets[OWNER]))])
    pay = np.r_[p.benefit, wages]
    income = np.array([[pay - place.rent, pay] for place in places])
    services = np.add.outer([0, p.owner_utility], np.r_[p.home_production, np.zeros_like(wages)])
    floor = np.array([borrowing_floor(p, place) for place in places])
    economy = Economy(
        p, places, z, z_matrix, *grids.tastes(p, size.tastes), wages, jobs, houses, income, services, floor
    )

    most_consumption = (economy.assets - floor / (1 + p.interest_rate)).min(axis=2) + income.min(axis=2)
    for tenure, bill in [(RENTER, "rent"), (OWNER, "mortgage")]:
        if most_consumption[:, tenure].min() <= 0:
            raise Infeasible(f"The poorest households cannot pay their {bill} from the benefit or the lowest wage.")
    return economy
