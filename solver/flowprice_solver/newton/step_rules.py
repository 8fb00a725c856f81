"""How a round treats its limits, and the terms that sources and nodes both report."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats, added, total

LEAST_CURVATURE = 1e-11
"""Relative to delay over rate. Less would let the rounding of delays move real traffic."""

STRICTNESS = 100.0
"""Residuals count this many times over: near the end, two more digits cost about one round."""

_TOWARD_CAPACITY = 0.7
_MARGIN = 1e-13
_LEAST_CENTRING, _MOST_CENTRING = 1e-4, 1.0
_DECAY_PER_CENTRING = 10.0


class BarrierTerms(NamedTuple):
    """A member's part of the sums that say how far from the optimum a round begins."""

    cost: float
    complementarity: float
    """Slack times multiplier, as much of it as the predictor leaves."""
    weight: float


class Prices(NamedTuple):
    """The nodes' prices, or a change of them."""

    whole: Floats
    offsets: Floats
    """The same less a part common to all nodes, which moves no flow and would hide their digits."""

    @classmethod
    def of(cls, prices: Floats) -> "Prices":
        return cls(prices, prices)

    def moved(self, change: "Prices") -> "Prices":
        return Prices(self.whole + change.whole, self.offsets + change.offsets)


class Corrector(NamedTuple):
    """How much of the centring and second-order terms the corrected direction takes."""

    barrier: float
    damping: float


class Correction(NamedTuple):
    """A member's answer to the predicted price change. The vectors are loads, by node."""

    centring: Floats
    second_order: Floats
    predictor_step: float
    """The longest predictor step, at most 1, that fills none of this member's queues."""
    barrier_terms: BarrierTerms

    def load_change(self, corrector: Corrector) -> Floats:
        return corrector.barrier * self.centring + corrector.damping * self.second_order


class Step(NamedTuple):
    """How much of a direction to take, each at most 1."""

    flows: float
    duals: float


def summed(corrections: Sequence[Correction]) -> Correction:
    if len(corrections) == 1:
        return corrections[0]
    centring, second_order, steps, terms = zip(*corrections, strict=True)
    all_terms = BarrierTerms(*map(added, zip(*terms, strict=True)))
    return Correction(total(centring), total(second_order), min(steps), all_terms)


def left_over(predicted: Floats, present: Floats) -> Floats:
    """Mehrotra's rule: aim for the complementarity that the predictor leaves, within limits."""
    return np.minimum(np.maximum(predicted, _LEAST_CENTRING * present), _MOST_CENTRING * present)


def centring(aimed: Floats, present: Floats) -> Floats:
    """The share of its complementarity that a member is asked to keep (sigma)."""
    return np.maximum(aimed / np.maximum(present, np.maximum(aimed, 1e-300)), _LEAST_CENTRING)


def least_share_kept(sigma: Floats, most: Floats | float) -> Floats:
    """Multipliers that fall much faster than the barrier free their routes to swing."""
    return np.minimum(_DECAY_PER_CENTRING * sigma, most)


def closeness(loads: Floats, capacity: Floats) -> Floats:
    """1 / room, short of a margin that keeps rounding from ever filling a queue."""
    return 1 / np.maximum(capacity * (1 - _MARGIN) - loads, 1e-200)


def capacity_step(room_used: float) -> float:
    """The longest step along a direction that takes this share of some queue's room."""
    return _TOWARD_CAPACITY / max(_TOWARD_CAPACITY, room_used)


def blend(old: Floats, new: Floats, step: float) -> Floats:
    return new if step == 1 else (1 - step) * old + step * new


def shortest(steps: Iterable[Step]) -> Step:
    flows, duals = zip(*steps, strict=True)
    return Step(min(flows), min(duals))
