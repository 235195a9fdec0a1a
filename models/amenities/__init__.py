"""Dynamic location choice with endogenous amenities.

Almagro and Domínguez-Iino (2022), supplementary appendix to "Location Sorting and Endogenous Amenities: Evidence from
Amsterdam". Annual. Section and equation numbers are the appendix's.

Part A, the Monte Carlo study of the demand estimator (S.4.1), is a replication, in distribution.

    households.py    the dynamic choice of location
    simulation.py    a random economy, and a panel of households in it
    estimator.py     choice probabilities, then the linear GMM regression

Part B, the equilibrium (S.5, S.6), is a demonstration on an INVENTED city. None of its numbers describes Amsterdam.

    city.py          the invented geography, household types and parameters
    equilibrium.py   rents, amenities and short-term rentals
    outcomes.py      moments, policies, welfare, and the search for other equilibria
"""

from .estimator import gmm_moments, monte_carlo
from .outcomes import locations, moments, restart

__all__ = ["gmm_moments", "locations", "moments", "monte_carlo", "restart"]
