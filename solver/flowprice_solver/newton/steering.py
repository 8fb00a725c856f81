"""What the coordinator computes in a round. Its size is the number of nodes."""

from collections.abc import Sequence

import numpy as np

from flowprice_solver.arrays import Floats
from flowprice_solver.newton.walls import Standing, Target

MAX_ROUNDS = 200
_LEAST_CENTRING, _MOST_CENTRING = 1e-4, 0.3
_UNPLACED_BARRIER = 0.03


class Steering:
    """Finds the price changes at which the sources' moves are the moves the nodes expect."""

    def __init__(self, coupling: Floats, give: Floats) -> None:
        """``coupling`` is the sources' summed sensitivity; only its upper triangle is read."""
        between = np.triu(coupling, 1)
        between += between.T
        # The diagonal is rebuilt from the rest, since the sources' own suffers cancellation.
        diagonal = between.sum(axis=1) + give
        self._scale = 1 / np.sqrt(diagonal)
        self._system = (np.diag(diagonal) - between) * self._scale * self._scale[:, None]

    def price_change(self, load_change: Floats) -> Floats:
        change: Floats = self._scale * np.linalg.solve(self._system, self._scale * load_change)
        return change


def choose_target(standings: Sequence[Standing], reach: float, placed: bool) -> Target:
    """Mehrotra's rule: the further the predictor gets, the more the barrier may fall."""
    cost, complementarity, weight = (sum(terms) for terms in zip(*standings, strict=True))
    if not weight:
        return Target(0.0, 0.0)
    centring = min(max((1 - reach) ** 2, _LEAST_CENTRING), _MOST_CENTRING)
    barrier = max(centring * complementarity, 0.0 if placed else _UNPLACED_BARRIER * cost)
    # Undamped, the second-order term of a short predictor can send the rounds in a cycle.
    return Target(barrier / weight, reach**0.2)
