"""The limits that follow from a duality gap, and turning measures into checks."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flowprice.verifier.result import Check
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network


@dataclass(frozen=True)
class Limits:
    """Every limit is a ratio, so none depends on the unit of the rates."""

    gap: float

    @property
    def conservation(self) -> float:
        """A looser gap admits flows written with fewer digits, but never a broken total."""
        return min(max(self.gap, 1e-9), 1e-6)

    @property
    def first_order(self) -> float:
        """Near the optimum, the objective changes with the square of a flow or a price."""
        return 2 * math.sqrt(self.gap)

    @property
    def tie(self) -> float:
        """Marginal costs closer than this do not decide where a flow belongs."""
        return max(min(1000 * self.gap, self.first_order), 1e-6)


def optimum_gap(gap: float) -> float:
    """The gap of the central optimum that a split checked at ``gap`` is compared with."""
    return min(gap, 1e-9)


def worst(name: str, values: Floats, limit: float, describe: Callable[..., str]) -> Check:
    """A check on the largest of ``values``; on failure, ``describe`` gets that element's index."""
    index = np.unravel_index(np.argmax(values), values.shape)
    value = float(values[index])
    passed = value <= limit
    detail = "" if passed else describe(*index)
    if (others := np.count_nonzero(values > limit) - 1) > 0:
        detail += f" (and {others:,} more)"
    shown = value if math.isfinite(value) else None
    return Check(name=name, value=shown, limit=limit, passed=passed, detail=detail)


def route_name(network: Network, source: int, node: int) -> str:
    return f"route {network.source_names[source]} -> {network.node_names[node]}"
