"""Inequalities as barriers, and the terms that sources and nodes both report."""

from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats

TOWARD_ZERO = 0.995
TOWARD_CAPACITY = 0.9
LEAST_CURVATURE = 1e-9
_DUAL_DROP = 0.99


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


class Appraisal(NamedTuple):
    """A member's part in judging a split that could end the run."""

    cost: float
    residual: float
    """The worst relative violation of the optimality conditions."""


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

    def step_bound(self, approach: Floats, share: float) -> float:
        """The longest step, at most 1, that uses no more than ``share`` of any slack."""
        return share / max(share, float((approach * self.closeness).max(initial=0.0)))

    def next_duals(self, approach: Floats, target: Target) -> Floats:
        """Each dual takes its own full step, which needs no agreement between members."""
        aim = self.force(target) + self.stiffness * approach
        return np.maximum(aim, (1 - _DUAL_DROP) * self.duals)
