"""``newton``: price, sensitivity, forecast, correction, target, direction, bound, commit."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from flowprice_agents.methods import wire
from flowprice_agents.turn import Play, State, Turn
from flowprice_protocol import rounds
from flowprice_protocol.rounds import Bound, Commit, Direction, Forecast, Price, Sensitivity
from flowprice_solver.arrays import Floats, Ints, total
from flowprice_solver.certificate import candidate_gap, stationary
from flowprice_solver.network import Demand
from flowprice_solver.newton import walls
from flowprice_solver.newton.nodes import NodePoint, NodeRound
from flowprice_solver.newton.opening import NodeOpening, SourceOpening, opening_barrier
from flowprice_solver.newton.sources import SourcePoint, SourceRound
from flowprice_solver.newton.steering import MAX_ROUNDS, Steering, choose_target
from flowprice_solver.queues import Queues


def open_source(turn: Turn, demand: Demand, start: Floats | None) -> Play:
    prices = yield from turn.gather(Price, turn.nodes)
    opening = SourceOpening(demand, np.array([price.give for price in prices]), start)
    turn.send(
        Direction(
            **turn.header,
            load=[0.0] * len(prices),
            change=opening.flows.sum(axis=0).tolist(),
            weights=opening.weights.sum(axis=0).tolist(),
            warm=start is not None or None,
            standing=_reported(opening.standing()),
        )
    )
    commit = yield from turn.await_commit()
    return opening.advance(commit.step, commit.barrier)._asdict()


def open_node(turn: Turn, node: Queues) -> Play:
    turn.send(Price(**turn.header, price=node.idle_marginal.item(), give=node.capacity.item()))
    directions = yield from turn.gather(Direction, turn.sources)
    loads = wire.own_total(turn, (direction.change for direction in directions))
    weights = wire.own_total(turn, (direction.weights for direction in directions))
    opening = NodeOpening(node, loads, weights, _is_warm(directions))
    turn.send(Bound(**turn.header, step=opening.step_bound, standing=_reported(opening.standing())))
    commit = yield from turn.await_commit()
    return opening.advance(commit.step, commit.barrier)._asdict()


def open_coordinator(turn: Turn) -> Play:
    yield from turn.gather(Price, turn.nodes)
    proposals = yield from wire.gather_proposals(turn)
    standings = [_standing(each.standing) for each in proposals if each.standing]
    barrier = opening_barrier(standings, _is_warm(proposals))
    step = min(proposal.step for proposal in proposals)
    yield from turn.send_commit(Commit(**turn.header, step=step, barrier=barrier))
    return {}


def play_source(turn: Turn, demand: Demand, state: State) -> Play:
    point = SourcePoint(**state)
    prices = yield from turn.gather(Price, turn.nodes)
    sources = SourceRound(demand, point, wire.price_vector(prices))
    coupling, drift = sources.sensitivity()
    pairs = coupling[_pairs(len(prices))].tolist()
    turn.send(
        Sensitivity(**turn.header, coupling=pairs, drift=drift.tolist(), placed=sources.placed)
    )

    forecast = yield from turn.hear(Forecast)
    correction = sources.predict(np.array(forecast.price_change))
    centring, second_order = correction.centring.tolist(), correction.second_order.tolist()
    turn.send(_correction(turn, centring, second_order, correction.reach, sources.standing()))

    target = yield from turn.hear(rounds.Target)
    change, step = sources.direct(np.array(target.price_change), _target(target))
    candidate = sources.candidate()
    turn.send(
        Direction(
            **turn.header,
            load=point.flows.sum(axis=0).tolist(),
            change=change.tolist(),
            candidate=candidate.flows.sum(axis=0).tolist() if candidate else None,
            step=step.flows,
            dual_step=step.duals,
            lower_bound=sources.lower_bound(candidate),
            appraisal=wire.reported(candidate.appraisal if candidate else None),
        )
    )

    commit = yield from turn.await_commit()
    if commit.verdict == "converged" and candidate:
        return {"flows": candidate.flows}
    return sources.advance(walls.Step(commit.step, commit.dual_step))._asdict()


def play_node(turn: Turn, queue: Queues, state: State) -> Play:
    node = NodeRound(queue, NodePoint(**state))
    turn.send(Price(**turn.header, price=node.prices.item(), give=node.give.item()))

    forecast = yield from turn.hear(Forecast)
    correction = node.predict(wire.own_entry(turn, forecast.price_change))
    own = [name == turn.header["sender"] for name in turn.nodes]
    centring = (own * correction.centring).tolist()
    second_order = (own * correction.second_order).tolist()
    turn.send(_correction(turn, centring, second_order, correction.reach, node.standing()))

    target = yield from turn.hear(rounds.Target)
    directions = yield from turn.gather(Direction, turn.sources)
    change = wire.own_total(turn, (direction.change for direction in directions))
    step = node.step_bound(change, _target(target))
    candidate = wire.own_total(turn, (direction.candidate for direction in directions))
    turn.send(
        Bound(
            **turn.header,
            step=step.flows,
            dual_step=step.duals,
            lower_bound=node.lower_bound(),
            appraisal=wire.reported(node.appraise(candidate)),
        )
    )

    commit = yield from turn.await_commit()
    loads = wire.own_total(turn, (direction.load for direction in directions))
    taken = walls.Step(commit.step, commit.dual_step)
    return node.advance(loads + commit.step * change, taken)._asdict()


def play_coordinator(turn: Turn, state: State) -> Play:
    prices = yield from turn.gather(Price, turn.nodes)
    sensitivities = yield from turn.gather(Sensitivity, turn.sources)
    coupling = np.zeros((len(prices), len(prices)))
    coupling[_pairs(len(prices))] = total(np.array(each.coupling) for each in sensitivities)
    steering = Steering(coupling, np.array([price.give for price in prices]))
    predicted = steering.price_change(total(np.array(each.drift) for each in sensitivities))
    turn.send(Forecast(**turn.header, price_change=predicted.tolist()))

    corrections = yield from turn.gather(rounds.Correction, (*turn.sources, *turn.nodes))
    summed = walls.Correction(
        centring=total(np.array(each.centring) for each in corrections),
        second_order=total(np.array(each.second_order) for each in corrections),
        reach=min(each.reach for each in corrections),
    )
    standings = [_standing(each.standing) for each in corrections]
    target = choose_target(standings, summed.reach, all(each.placed for each in sensitivities))
    corrected = steering.price_change(summed.load_change(target)).tolist()
    turn.send(rounds.Target(**turn.header, price_change=corrected, **target._asdict()))

    proposals = yield from wire.gather_proposals(turn)
    yield from turn.send_commit(_commit(turn, proposals))
    return {}


def _is_warm(proposals: Sequence[rounds.Proposal]) -> bool:
    return any(isinstance(each, Direction) and each.warm for each in proposals)


def _commit(turn: Turn, proposals: list[rounds.Proposal]) -> Commit:
    lower_bound = wire.best_lower_bound(turn, proposals)
    appraisals, wanted = wire.appraisals(proposals), turn.settings.gap
    if appraisals and stationary(appraisals, wanted):
        gap = candidate_gap(appraisals, lower_bound)
        if gap <= wanted:
            return Commit(
                **turn.header, step=1.0, verdict="converged", lower_bound=lower_bound, gap=gap
            )
    limit = min(turn.settings.max_rounds, MAX_ROUNDS)
    reason = f"newton did not converge in {limit} rounds." if turn.round >= limit else None
    return Commit(
        **turn.header,
        step=min(proposal.step for proposal in proposals),
        dual_step=min(proposal.dual_step for proposal in proposals),
        lower_bound=lower_bound,
        verdict="gave_up" if reason else "continue",
        reason=reason,
    )


def _correction(
    turn: Turn, centring: list[float], second: list[float], reach: float, standing: walls.Standing
) -> rounds.Correction:
    return rounds.Correction(
        **turn.header,
        centring=centring,
        second_order=second,
        reach=reach,
        standing=_reported(standing),
    )


def _reported(standing: walls.Standing) -> rounds.Standing:
    return rounds.Standing(**standing._asdict())


def _standing(reported: rounds.Standing) -> walls.Standing:
    return walls.Standing(reported.cost, reported.complementarity, reported.weight)


def _target(message: rounds.Target) -> walls.Target:
    return walls.Target(message.barrier, message.damping)


@cache
def _pairs(nodes: int) -> tuple[Ints, ...]:
    return np.triu_indices(nodes, 1)
