"""An INVENTED city. The authors' data are confidential, and none of these numbers describes Amsterdam.

Its 22 locations lie on a spiral. Three types of household k spend on two amenities s: leisure, and family services.
"""

import numpy as np

J = 22
BETA = 0.85
TYPES = ("singles", "young_families", "older_families")

DEFAULTS = {
    "rent_coef": -0.8,
    "leisure_taste": 0.05,
    "family_taste": 0.05,
    "move_fixed": -5.4,  # γ_0
    "move_distance": -0.06,  # γ_1, a kilometre
    "move_outside": -4.1,  # γ_2
    "tenure_bonus": 0.2,  # δ
    "landlord_slope": 1.5,
    "str_tax": 0.0,  # on the revenue of short-term rentals; the proceeds are discarded
    "move_scale": 1.0,  # multiplies γ_0, γ_1, γ_2 and δ (S.6.5)
}

_j = np.arange(1, J + 1)
_radius = 6 * np.sqrt((_j - 0.5) / J)
POSITION = _radius * np.exp(2.4j * _j)  # kilometres east, and as the imaginary part north, of the centre
DISTANCE = np.abs(POSITION[:, None] - POSITION)
CENTRALITY = 1 - _radius / 6
FLOOR_SPACE = 1 + 0.3 * np.sin(1.7 * _j)
STR_PRICE = 1 + 2 * CENTRALITY  # what a short-term rental earns

MASS = np.array([40.0, 30.0, 20.0])
INCOME = np.array([0.8, 1.1, 1.6])
HOUSING_SHARE = np.array([0.35, 0.30, 0.25])
AMENITY_SHARES = np.array([[0.30, 0.05], [0.10, 0.25], [0.10, 0.20]])  # of the income left after rent [k, s]
TASTE_WEIGHTS = np.array([[1.0, 0.0], [0.25, 1.0], [-0.5, 1.0]])  # [k, s]
APPEAL = -0.1 + np.outer([0.20, 0.05, 0.10], CENTRALITY) + 0.04 * np.cos(np.outer([1, 2, 3], _j))  # exogenous [k, j]

ENTRY_COST = np.array([0.5, 0.35])  # [s]
TOURIST_SPENDING = np.array([1.5, 0.0])  # per unit of floor space let short-term [s]
