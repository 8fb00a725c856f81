"""The optimum in one process: the agents' interior-point rounds, without the messages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats, total
from flowprice_solver.certificate import candidate_gap, stationary
from flowprice_solver.network import Demand, Network
from flowprice_solver.newton.coordinator import MAX_ROUNDS, PriceSystem, choose_corrector
from flowprice_solver.newton.nodes import NodePoint, NodeRound
from flowprice_solver.newton.sources import SourcePoint, SourceRound
from flowprice_solver.newton.start import NodeStart, SourceStart, start_barrier
from flowprice_solver.newton.step_rules import shortest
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
    """The split with the least objective, proved to within the relative ``gap``.

    The demand must fit. If it does not, the result is not converged and leaves rate unplaced.
    """
    nodes = network.nodes
    height = max(1, _BLOCK_ROUTES // nodes.capacity.size)
    tops = range(0, network.demand.rates.size, height)
    blocks = [network.demand[top : top + height] for top in tops]
    points, node_point = _start(blocks, nodes)
    for number in range(1, MAX_ROUNDS + 1):
        node_round = NodeRound(nodes, node_point)
        prices = node_round.prices
        rounds = [SourceRound(*pair, prices) for pair in zip(blocks, points, strict=True)]
        couplings, drifts = zip(*(block.sensitivity() for block in rounds), strict=True)
        system = PriceSystem(total(couplings), node_round.compliance)
        predicted = system.price_change(total(drifts))
        members: list[SourceRound | NodeRound] = [*rounds, node_round]
        corrections = [member.predict(predicted) for member in members]
        predictor_step = min(correction.predictor_step for correction in corrections)
        if predictor_step == 1 and (proved := _prove(rounds, node_round, gap)):
            return Solution(proved[0], network.prices(proved[0]), number, proved[1], True)
        placed = all(block.placed for block in rounds)
        corrector = choose_corrector(
            [member.barrier_terms() for member in members], predictor_step, placed
        )
        pull = total(correction.load_change(corrector) for correction in corrections)
        corrected = system.price_change(pull)
        changes, bounds = zip(
            *(block.direct(corrected, corrector) for block in rounds), strict=True
        )
        step = shortest([*bounds, node_round.step_bound(total(changes), corrector)])
        stepped = [block.advance(step) for block in rounds]
        loads = total(point.flows.sum(axis=0) for point in stepped)
        if not (step.flows > _STALLED and (loads < nodes.capacity).all()):
            break
        points, node_point = stepped, node_round.advance(loads, step)
    flows = np.concatenate([point.flows for point in points])
    return Solution(flows, network.prices(flows), number, 1.0, False)


def _start(blocks: Sequence[Demand], nodes: Queues) -> tuple[list[SourcePoint], NodePoint]:
    starts = [SourceStart(block, nodes.capacity) for block in blocks]
    loads = total(start.flows.sum(axis=0) for start in starts)
    node_start = NodeStart(nodes, loads, total(each.weights.sum(axis=0) for each in starts))
    step = node_start.step_bound
    barrier = start_barrier(
        [*(each.barrier_terms() for each in starts), node_start.barrier_terms()]
    )
    return [each.advance(step, barrier) for each in starts], node_start.advance(step, barrier)


def _prove(
    rounds: Sequence[SourceRound], node_round: NodeRound, gap: float
) -> tuple[Floats, float] | None:
    """This round's candidate and its gap, if that is good enough."""
    candidates = []
    for block in rounds:
        candidate = block.candidate()
        if candidate is None or not stationary([candidate.evaluation], gap):
            return None
        candidates.append(candidate)
    flows = np.concatenate([candidate.flows for candidate in candidates])
    at_nodes = node_round.evaluate(flows.sum(axis=0))
    if at_nodes is None or not stationary([at_nodes], gap):
        return None
    bounds = (block.lower_bound(each) for block, each in zip(rounds, candidates, strict=True))
    evaluations = [*(candidate.evaluation for candidate in candidates), at_nodes]
    proved = candidate_gap(evaluations, sum(bounds) + node_round.lower_bound())
    return (flows, proved) if proved <= gap else None
