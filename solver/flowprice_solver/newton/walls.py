"""Inequalities as barriers, and the terms that sources and nodes both report."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats, ratio

TOWARD_ZERO = 0.995
TOWARD_CAPACITY = 0.9
LEAST_CURVATURE = 1e-9


class Standing(NamedTuple):
    """A member's part of the sums that say how far from the optimum a round begins."""

    cost: float
    complementarity: float
    weight: float


class Target(NamedTuple):
    """How much of the centring and second-order terms the corrected direction takes."""

    barrier: float
    damping: float


class Correction(NamedTuple):
    """A member's answer to the predicted price change. The vectors are loads, by node."""

    centring: Floats
    second_order: Floats
    reach: float
    """The longest predictor step, at most 1, that crosses none of this member's walls."""

    def load_change(self, target: Target) -> Floats:
        return target.barrier * self.centring + target.damping * self.second_order


class Step(NamedTuple):
    """How much of a direction to take, each at most 1."""

    flows: float
    duals: float


class Wall:
    """Slacks that must stay positive. ``closeness`` is 1 / slack, and 0 where there is no wall."""

    def __init__(self, closeness: Floats, duals: Floats, weights: Floats) -> None:
        self.closeness = closeness
        self.duals = duals
        self.centring = weights * closeness
        self.stiffness = duals * closeness
        self.second_order = np.zeros(0)

    def predict(self, approach: Floats) -> float:
        """Note that the predictor shrinks the slacks by ``approach``; return its reach."""
        used = approach * self.closeness
        self.second_order = used * (used - 1) * self.duals
        # The predictor changes each dual by the share ``used - 1``.
        dual_use = 1 - float(used.min(initial=1.0))
        return 1 / max(1.0, float(used.max(initial=0.0)), dual_use)

    def force(self, target: Target) -> Floats:
        """The price that this wall adds to moving toward it."""
        return target.barrier * self.centring + target.damping * self.second_order

    def direct(self, approach: Floats, target: Target, share: float) -> Step:
        """Note the corrected ``approach``; return the step that uses ``share`` of some slack."""
        self._dual_change = self.force(target) + self.stiffness * approach - self.duals
        slack_use = float((approach * self.closeness).max(initial=0.0))
        dual_use = -float(ratio(self._dual_change, self.duals).min(initial=0.0))
        return Step(share / max(share, slack_use), TOWARD_ZERO / max(TOWARD_ZERO, dual_use))

    def next_duals(self, step: Step) -> Floats:
        return self.duals + step.duals * self._dual_change


def shortest(steps: Iterable[Step]) -> Step:
    flows, duals = zip(*steps, strict=True)
    return Step(min(flows), min(duals))
