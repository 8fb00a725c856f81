"""What the coordinator computes in a round. Its size is the number of nodes."""

from collections.abc import Sequence

import numpy as np

from flowprice_solver.arrays import Floats
from flowprice_solver.newton.walls import Standing, Target

MAX_ROUNDS = 200
_UNPLACED_BARRIER = 0.01
_LEAST_BARRIER = 1e-30


class Steering:
    """Finds the price changes at which the sources' moves are the moves the nodes expect."""

    def __init__(self, coupling: Floats, give: Floats) -> None:
        """``coupling`` is the sources' summed sensitivity; only its upper triangle is read."""
        # Near capacity ``give`` is lost in the rounding of a diagonal that includes it. Grassmann,
        # Taksar and Heyman's elimination never subtracts, so it keeps every digit.
        size = give.size
        links = np.column_stack([np.triu(coupling, 1), give])
        self._pivots = pivots = np.empty(size)
        for node in range(size):
            onward = links[node, node + 1 :]
            onward += (links[:node, node] / pivots[:node]) @ links[:node, node + 1 :]
            pivots[node] = onward.sum()
        self._spread = np.linalg.inv(np.eye(size) - links[:, :size] / pivots[:, None])

    def price_change(self, load_change: Floats) -> Floats:
        change: Floats = self._spread @ (load_change @ self._spread / self._pivots)
        return change


def choose_target(standings: Sequence[Standing], reach: float, placed: bool) -> Target:
    """The barrier follows the complementarity that is left, but stays up while rate is unplaced."""
    cost, complementarity, weight = (sum(terms) for terms in zip(*standings, strict=True))
    if not weight:
        return Target(0.0, 0.0)
    barrier = max(complementarity, (_LEAST_BARRIER if placed else _UNPLACED_BARRIER) * cost)
    # Until then the predictor may run far past a capacity, where its second order means little.
    return Target(barrier / weight, 1.0 if placed else reach**0.2)
