"""What the coordinator computes in a round. Its size is the number of nodes."""

import numpy as np

from flowprice_solver.arrays import Floats
from flowprice_solver.newton.step_rules import Correction, Corrector, Prices

MAX_ROUNDS = 200
_UNPLACED_BARRIER = 0.01
_LEAST_BARRIER = 1e-30
_DAMPING_POWER = 0.2


class PriceSystem:
    """Finds the price changes at which the sources' load changes are those the nodes expect."""

    def __init__(self, coupling: Floats, compliance: Floats, prices: Floats) -> None:
        """``coupling`` is the sources' summed sensitivity; only its upper triangle is read."""
        self._compliance, self._cheapest = compliance, prices.argmin()
        # Near capacity ``compliance`` is lost in the rounding of a diagonal that includes it.
        # Grassmann, Taksar and Heyman's elimination never subtracts, so it keeps every digit.
        size = compliance.size
        links = np.column_stack([np.triu(coupling, 1), compliance])
        self._pivots = pivots = np.empty(size)
        for node in range(size):
            onward = links[node, node + 1 :]
            onward += (links[:node, node] / pivots[:node]) @ links[:node, node + 1 :]
            pivots[node] = onward.sum()
        self._spread = np.linalg.inv(np.eye(size) - links[:, :size] / pivots[:, None])

    def price_change(self, load_change: Floats) -> Prices:
        common = self._solve(load_change)[self._cheapest]
        offsets = self._solve(load_change - common * self._compliance)
        return Prices(common + offsets, offsets)

    def _solve(self, load_change: Floats) -> Floats:
        change: Floats = self._spread @ (load_change @ self._spread / self._pivots)
        return change


def choose_corrector(correction: Correction, placed: bool) -> Corrector:
    """The barrier follows the complementarity that is left, but stays up while rate is unplaced."""
    cost, complementarity, weight = correction.barrier_terms
    if not weight:
        return Corrector(0.0, 0.0)
    barrier = max(complementarity, (_LEAST_BARRIER if placed else _UNPLACED_BARRIER) * cost)
    # Until then the predictor may run far past a capacity, where its second order means little.
    return Corrector(barrier / weight, 1.0 if placed else correction.predictor_step**_DAMPING_POWER)
