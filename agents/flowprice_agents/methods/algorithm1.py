"""The paper's Algorithm 1: price, direction, bound, commit."""

import math
from collections.abc import Sequence

import numpy as np

from flowprice_agents.methods import wire
from flowprice_agents.turn import Play, State, Turn
from flowprice_protocol.names import short_name
from flowprice_protocol.rounds import Bound, Commit, Direction, Motion, Price, Proposal
from flowprice_solver.algorithm1 import SourceResponse, capacity_margin, damped_prices, step_bound
from flowprice_solver.arrays import Floats, added
from flowprice_solver.certificate import appraise_nodes, candidate_gap, node_bound, stationary
from flowprice_solver.network import Demand
from flowprice_solver.queues import Queues

# A run has stalled if its route change sets no new low for this many rounds over the step size.
_STALL_WINDOW, _NEW_LOW = 25, 0.99
_STUCK_STEP = 1e-6


def open_source(turn: Turn, demand: Demand, start: Floats | None) -> Play:
    if start is None:
        raise ValueError("algorithm1 needs each source's row of the starting split")
    loads = start.sum(axis=0).tolist()
    turn.send(Direction(**turn.header, load=loads, change=[0.0] * len(loads)))
    yield from turn.await_commit()
    return {"flows": start}


def open_node(turn: Turn, node: Queues) -> Play:
    directions = yield from turn.gather(Direction, turn.sources)
    loads = wire.own_total(turn, (direction.load for direction in directions))
    if loads.item() >= node.capacity.item():
        raise ValueError("the starting split overloads this node")
    turn.send(Bound(**turn.header))
    yield from turn.await_commit()
    return {"loads": loads, "prices": node.marginal(loads)}


def open_coordinator(turn: Turn) -> Play:
    yield from wire.gather_proposals(turn)
    yield from turn.send_commit(Commit(**turn.header, step=0.0))
    return {"lowest": np.array([math.inf, 0.0])}


def play_source(turn: Turn, demand: Demand, state: State) -> Play:
    flows, eta = state["flows"], turn.settings.eta
    prices = yield from turn.gather(Price, turn.nodes)
    response = SourceResponse(demand, flows, wire.price_vector(prices))
    turn.send(
        Direction(
            **turn.header,
            load=flows.sum(axis=0).tolist(),
            change=response.change.sum(axis=0).tolist(),
            lower_bound=response.lower_bound(),
            appraisal=wire.reported(response.appraise(response.advance(eta))),
            motion=_motion(flows, eta * response.change),
        )
    )
    commit = yield from turn.await_commit()
    return {"flows": response.advance(eta * commit.step)}


def play_node(turn: Turn, node: Queues, state: State) -> Play:
    settings = turn.settings
    prices = damped_prices(node, state["loads"], state["prices"], settings.gamma)
    turn.send(Price(**turn.header, price=prices.item()))

    directions = yield from turn.gather(Direction, turn.sources)
    loads = wire.own_total(turn, (direction.load for direction in directions))
    change = wire.own_total(turn, (direction.change for direction in directions))
    room = node.capacity - capacity_margin(node.capacity, settings.margin) - loads
    turn.send(
        Bound(
            **turn.header,
            step=step_bound(room.item(), change.item(), settings.eta),
            lower_bound=node_bound(node, prices),
            appraisal=wire.reported(appraise_nodes(node, loads + settings.eta * change, prices)),
            motion=_motion(state["prices"], prices - state["prices"]),
        )
    )

    commit = yield from turn.await_commit()
    loads = np.maximum(loads + settings.eta * commit.step * change, 0.0)
    return {"loads": loads, "prices": prices}


def play_coordinator(turn: Turn, state: State) -> Play:
    prices = yield from turn.gather(Price, turn.nodes)
    proposals = yield from wire.gather_proposals(turn)
    route_change = _relative_change(proposals[: len(turn.sources)])
    price_change = _relative_change(proposals[len(turn.sources) :])
    tightest = min(proposals, key=lambda proposal: proposal.step)
    lower_bound = wire.best_lower_bound(turn, proposals)

    settings, gap = turn.settings, None
    settled = tightest.step == 1 and max(route_change, price_change) <= settings.tolerance
    appraisals = wire.appraisals(proposals)
    if settled and appraisals and stationary(appraisals, settings.gap):
        gap = candidate_gap(appraisals, lower_bound)
    converged = gap is not None and gap <= settings.gap

    lowest, lowest_round = state["lowest"]
    if route_change < _NEW_LOW * lowest:
        lowest, lowest_round = route_change, turn.round
    reason = None if converged else _reason_to_give_up(turn, turn.round - lowest_round, tightest)
    yield from turn.send_commit(
        Commit(
            **turn.header,
            step=tightest.step,
            verdict="converged" if converged else "gave_up" if reason else "continue",
            reason=reason,
            lower_bound=lower_bound,
            gap=gap,
            prices=[price.price for price in prices],
        )
    )
    return {"lowest": np.array([lowest, lowest_round], dtype=float)}


def _motion(values: Floats, change: Floats) -> Motion:
    return Motion(size=float((values * values).sum()), change=float((change * change).sum()))


def _relative_change(proposals: Sequence[Proposal]) -> float:
    motions = [proposal.motion for proposal in proposals if proposal.motion]
    size = added(motion.size for motion in motions)
    return math.sqrt(added(motion.change for motion in motions) / size) if size else 0.0


def _reason_to_give_up(turn: Turn, rounds_stalled: float, tightest: Proposal) -> str | None:
    settings = turn.settings
    if turn.round >= settings.max_rounds:
        cause = f"did not converge in {settings.max_rounds} rounds"
    elif rounds_stalled < _STALL_WINDOW / min(settings.eta, settings.gamma):
        return None
    elif tightest.step < _STUCK_STEP:
        cause = f"is stuck: node {short_name(tightest.sender)} sits at its capacity margin"
    else:
        cause = (
            f"oscillates: with eta {settings.eta:g} and gamma {settings.gamma:g} the sources "
            f"overshoot, and have come no closer in {rounds_stalled:.0f} rounds"
        )
    return f"Algorithm 1 {cause}. Use --method newton, which has no step sizes to tune."
