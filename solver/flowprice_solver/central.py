"""The optimum in one process: the agents' interior-point rounds, without the messages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats, total
from flowprice_solver.certificate import candidate_gap, stationary
from flowprice_solver.network import Demand, Network
from flowprice_solver.newton.nodes import NodePoint, NodeRound
from flowprice_solver.newton.opening import NodeOpening, SourceOpening, opening_barrier
from flowprice_solver.newton.sources import SourcePoint, SourceRound
from flowprice_solver.newton.steering import (
    MAX_ROUNDS,
    Steering,
    choose_target,
)
from flowprice_solver.newton.walls import shortest
from flowprice_solver.queues import Queues

# Blocks of this many routes keep a round's temporary arrays in the processor's cache.
_BLOCK_ROUTES = 16_000
_STALLED = 1e-30


class Solution(NamedTuple):
    flows: Floats
    prices: Floats
    rounds: int
    gap: float
    converged: bool


def solve(network: Network, gap: float = 1e-9) -> Solution:
    """The split of least total delay, proved to within the relative ``gap``.

    The demand must fit. If it does not, the result is not converged and leaves rate unplaced.
    """
    nodes = network.nodes
    height = max(1, _BLOCK_ROUTES // nodes.capacity.size)
    tops = range(0, network.demand.rates.size, height)
    blocks = [network.demand[top : top + height] for top in tops]
    points, node_point = _open(blocks, nodes)
    for number in range(1, MAX_ROUNDS + 1):
        node_round = NodeRound(nodes, node_point)
        prices = node_round.prices
        rounds = [SourceRound(*pair, prices) for pair in zip(blocks, points, strict=True)]
        couplings, drifts = zip(*(block.sensitivity() for block in rounds), strict=True)
        steering = Steering(total(couplings), node_round.give)
        predicted = steering.price_change(total(drifts))
        members: list[SourceRound | NodeRound] = [*rounds, node_round]
        corrections = [member.predict(predicted) for member in members]
        reach = min(correction.reach for correction in corrections)
        if reach == 1 and (proved := _prove(rounds, node_round, gap)):
            return Solution(proved[0], network.prices(proved[0]), number, proved[1], True)
        placed = all(block.placed for block in rounds)
        target = choose_target([member.standing() for member in members], reach, placed)
        pull = total(correction.load_change(target) for correction in corrections)
        corrected = steering.price_change(pull)
        changes, bounds = zip(*(block.direct(corrected, target) for block in rounds), strict=True)
        step = shortest([*bounds, node_round.step_bound(total(changes), target)])
        stepped = [block.advance(step) for block in rounds]
        loads = total(point.flows.sum(axis=0) for point in stepped)
        if not (step.flows > _STALLED and (loads < nodes.capacity).all()):
            break
        points, node_point = stepped, node_round.advance(loads, step)
    flows = np.concatenate([point.flows for point in points])
    return Solution(flows, network.prices(flows), number, 1.0, False)


def _open(blocks: Sequence[Demand], nodes: Queues) -> tuple[list[SourcePoint], NodePoint]:
    openings = [SourceOpening(block, nodes.capacity) for block in blocks]
    loads = total(opening.flows.sum(axis=0) for opening in openings)
    node_opening = NodeOpening(nodes, loads, total(each.weights.sum(axis=0) for each in openings))
    step = node_opening.step_bound
    barrier = opening_barrier([*(each.standing() for each in openings), node_opening.standing()])
    return [each.advance(step, barrier) for each in openings], node_opening.advance(step, barrier)


def _prove(
    rounds: Sequence[SourceRound], node_round: NodeRound, gap: float
) -> tuple[Floats, float] | None:
    """This round's candidate and its gap, if that is good enough."""
    candidates = []
    for block in rounds:
        candidate = block.candidate()
        if candidate is None or not stationary([candidate.appraisal], gap):
            return None
        candidates.append(candidate)
    flows = np.concatenate([candidate.flows for candidate in candidates])
    at_nodes = node_round.appraise(flows.sum(axis=0))
    if at_nodes is None or not stationary([at_nodes], gap):
        return None
    bounds = (block.lower_bound(each) for block, each in zip(rounds, candidates, strict=True))
    appraisals = [*(candidate.appraisal for candidate in candidates), at_nodes]
    proved = candidate_gap(appraisals, sum(bounds) + node_round.lower_bound())
    return (flows, proved) if proved <= gap else None
