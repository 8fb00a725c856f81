"""Integer weights whose shares come closest to a split."""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

_TIE = 1e-12
_SEARCH_STEPS = 2_000_000  # Covers every sum for 44 nodes; beyond, the largest and likeliest sums.


@dataclass(frozen=True)
class Weighting:
    """Each node's exact share of the traffic, and the weight that stands for it."""

    shares: dict[str, float]
    weights: dict[str, int]

    @property
    def rounded_shares(self) -> dict[str, float]:
        total = sum(self.weights.values())
        return {node: weight / total for node, weight in self.weights.items()}

    @property
    def error(self) -> float:
        """The largest difference between a node's exact and rounded share."""
        return max(abs(share - self.shares[node]) for node, share in self.rounded_shares.items())


def weigh(flows: Mapping[str, float], max_weight: int) -> Weighting:
    """The weights from 0 to ``max_weight`` with the least error; of equals, the smallest.

    At least one flow must be positive. A node without flow gets weight 0.
    """
    total = math.fsum(flows.values())
    shares = {node: flow / total for node, flow in flows.items()}
    used = sorted((node for node in shares if shares[node] > 0), key=lambda n: (-shares[n], n))
    weights = _closest([shares[node] for node in used], max_weight)
    return Weighting(shares, dict.fromkeys(flows, 0) | dict(zip(used, weights, strict=True)))


def _closest(shares: Sequence[float], max_weight: int) -> list[int]:
    """Try every sum of weights that could win. ``shares`` is in descending order."""
    most = max_weight * len(shares)
    best = _apportion(shares, min(int(max_weight / shares[0]), most), max_weight)
    least_error = _error(shares, best)
    # With a larger sum than this, the capped first weight alone would miss by more.
    if shares[0] > least_error:
        most = min(most, int(max_weight / (shares[0] - least_error)) + 1)
    for total in range(most, 0, -1)[: _SEARCH_STEPS // len(shares)]:
        slack = (least_error + _TIE) * total
        for share in shares:
            if slack < share * total % 1 < 1 - slack:
                break
        else:
            weights = _apportion(shares, total, max_weight)
            if (error := _error(shares, weights)) <= least_error + _TIE:
                best, least_error = weights, min(error, least_error)
    divisor = math.gcd(*best)
    return [weight // divisor for weight in best]


def _apportion(shares: Sequence[float], total: int, max_weight: int) -> list[int]:
    """The largest remainder method, which has the least worst error for a given sum."""
    weights = [min(int(share * total), max_weight) for share in shares]
    neediest = [(weights[index] - share * total, index) for index, share in enumerate(shares)]
    heapq.heapify(neediest)
    spare = total - sum(weights)
    while spare:
        surplus, index = heapq.heappop(neediest)
        if weights[index] < max_weight:
            weights[index] += 1
            spare -= 1
            heapq.heappush(neediest, (surplus + 1, index))
    return weights


def _error(shares: Sequence[float], weights: Sequence[int]) -> float:
    total = sum(weights)
    return max(abs(weight / total - share) for share, weight in zip(shares, weights, strict=True))
