import math

from estimation import Infeasible


def moments(params, horizon=2):
    if params["rate"] > 0.9:
        raise Infeasible("the decay is too fast")
    return {"path": [params["level"] * math.exp(-params["rate"] * t) for t in range(horizon + 1)]}
