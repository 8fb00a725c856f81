"""``newton``: price, sensitivity, predictor, correction, corrector, direction, bound, commit."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from flowprice_agents.core.context import State
from flowprice_agents.methods import wire
from flowprice_agents.methods.interface import Coordinator, Method, Node, Source
from flowprice_protocol import rounds
from flowprice_protocol.rounds import Bound, Direction, Predictor, Price, Sensitivity
from flowprice_solver.arrays import Ints, total
from flowprice_solver.certificate import candidate_gap, stationary
from flowprice_solver.newton import step_rules
from flowprice_solver.newton.coordinator import MAX_ROUNDS, PriceSystem, choose_corrector
from flowprice_solver.newton.nodes import NodePoint, NodeRound
from flowprice_solver.newton.sources import SourcePoint, SourceRound
from flowprice_solver.newton.start import NodeStart, SourceStart, start_barrier


class Newton(Method):
    """A primal-dual interior-point method, which needs no start and no step size."""

    messages = (
        Price,
        Sensitivity,
        Predictor,
        rounds.Correction,
        rounds.Corrector,
        Direction,
        Bound,
    )
    needs_start = False

    async def source_start(self, source: Source) -> State:
        prices = await source.gather(Price)
        first = SourceStart(
            source.demand, np.array([price.compliance for price in prices]), source.start
        )
        source.send(
            Direction,
            load=[0.0] * len(prices),
            change=first.flows.sum(axis=0).tolist(),
            weights=first.weights.sum(axis=0).tolist(),
            warm=source.start is not None or None,
            barrier_terms=_reported(first.barrier_terms()),
        )
        commit = await source.committed()
        return first.advance(commit.step, commit.barrier)._asdict()

    async def node_start(self, node: Node) -> State:
        node.send(
            Price, price=node.queue.idle_marginal.item(), compliance=node.queue.capacity.item()
        )
        directions = await node.gather(Direction)
        loads = node.total(direction.change for direction in directions)
        weights = node.total(direction.weights for direction in directions)
        first = NodeStart(node.queue, loads, weights, _is_warm(directions))
        node.send(Bound, step=first.step_bound, barrier_terms=_reported(first.barrier_terms()))
        commit = await node.committed()
        return first.advance(commit.step, commit.barrier)._asdict()

    async def coordinator_start(self, coordinator: Coordinator) -> State:
        await coordinator.gather(Price)
        proposals = await wire.gather_proposals(coordinator)
        all_terms = [_barrier_terms(each.barrier_terms) for each in proposals if each.barrier_terms]
        barrier = start_barrier(all_terms, _is_warm(proposals))
        step = min(proposal.step for proposal in proposals)
        await coordinator.commit(step=step, barrier=barrier)
        return {}

    async def source_round(self, source: Source, state: State) -> State:
        point = SourcePoint(**state)
        prices = await source.gather(Price)
        sources = SourceRound(source.demand, point, wire.price_vector(prices))
        coupling, drift = sources.sensitivity()
        pairs = coupling[_pairs(len(prices))].tolist()
        source.send(Sensitivity, coupling=pairs, drift=drift.tolist(), placed=sources.placed)

        predictor = await source.receive(Predictor)
        correction = sources.predict(np.array(predictor.price_change))
        _send_correction(source, correction, sources.barrier_terms())

        corrector = await source.receive(rounds.Corrector)
        change, step = sources.direct(np.array(corrector.price_change), _corrector(corrector))
        candidate = sources.candidate()
        source.send(
            Direction,
            load=point.flows.sum(axis=0).tolist(),
            change=change.tolist(),
            candidate=candidate.flows.sum(axis=0).tolist() if candidate else None,
            step=step.flows,
            dual_step=step.duals,
            lower_bound=sources.lower_bound(candidate),
            evaluation=wire.reported(candidate.evaluation if candidate else None),
        )

        commit = await source.committed()
        if commit.verdict == "converged" and candidate:
            return {"flows": candidate.flows}
        return sources.advance(step_rules.Step(commit.step, commit.dual_step))._asdict()

    async def node_round(self, node: Node, state: State) -> State:
        own = NodeRound(node.queue, NodePoint(**state))
        node.send(Price, price=own.prices.item(), compliance=own.compliance.item())

        predictor = await node.receive(Predictor)
        correction = own.predict(node.total([predictor.price_change]))
        is_own = [name == node.name for name in node.nodes]
        widened = correction._replace(
            centring=is_own * correction.centring, second_order=is_own * correction.second_order
        )
        _send_correction(node, widened, own.barrier_terms())

        corrector = await node.receive(rounds.Corrector)
        directions = await node.gather(Direction)
        change = node.total(direction.change for direction in directions)
        step = own.step_bound(change, _corrector(corrector))
        candidate = node.total(direction.candidate for direction in directions)
        node.send(
            Bound,
            step=step.flows,
            dual_step=step.duals,
            lower_bound=own.lower_bound(),
            evaluation=wire.reported(own.evaluate(candidate)),
        )

        commit = await node.committed()
        loads = node.total(direction.load for direction in directions)
        taken = step_rules.Step(commit.step, commit.dual_step)
        return own.advance(loads + commit.step * change, taken)._asdict()

    async def coordinator_round(self, coordinator: Coordinator, state: State) -> State:
        prices = await coordinator.gather(Price)
        sensitivities = await coordinator.gather(Sensitivity)
        coupling = np.zeros((len(prices), len(prices)))
        coupling[_pairs(len(prices))] = total(np.array(each.coupling) for each in sensitivities)
        system = PriceSystem(coupling, np.array([price.compliance for price in prices]))
        predicted = system.price_change(total(np.array(each.drift) for each in sensitivities))
        coordinator.send(Predictor, price_change=predicted.tolist())

        corrections = await coordinator.gather(rounds.Correction)
        summed = step_rules.Correction(
            centring=total(np.array(each.centring) for each in corrections),
            second_order=total(np.array(each.second_order) for each in corrections),
            predictor_step=min(each.predictor_step for each in corrections),
        )
        all_terms = [_barrier_terms(each.barrier_terms) for each in corrections]
        corrector = choose_corrector(
            all_terms, summed.predictor_step, all(each.placed for each in sensitivities)
        )
        corrected = system.price_change(summed.load_change(corrector)).tolist()
        coordinator.send(rounds.Corrector, price_change=corrected, **corrector._asdict())

        proposals = await wire.gather_proposals(coordinator)
        await _commit(coordinator, proposals)
        return {}


def _is_warm(proposals: Sequence[rounds.Proposal]) -> bool:
    return any(isinstance(each, Direction) and each.warm for each in proposals)


async def _commit(coordinator: Coordinator, proposals: list[rounds.Proposal]) -> None:
    lower_bound = wire.best_lower_bound(coordinator, proposals)
    evaluations, wanted = wire.evaluations(proposals), coordinator.settings.gap
    if evaluations and stationary(evaluations, wanted):
        gap = candidate_gap(evaluations, lower_bound)
        if gap <= wanted:
            await coordinator.commit(converged=True, lower_bound=lower_bound, gap=gap)
            return
    limit = min(coordinator.settings.max_rounds, MAX_ROUNDS)
    reason = f"newton did not converge in {limit} rounds." if coordinator.round >= limit else None
    await coordinator.commit(
        step=min(proposal.step for proposal in proposals),
        dual_step=min(proposal.dual_step for proposal in proposals),
        lower_bound=lower_bound,
        reason=reason,
    )


def _send_correction(
    agent: Source | Node, correction: step_rules.Correction, barrier_terms: step_rules.BarrierTerms
) -> None:
    agent.send(
        rounds.Correction,
        centring=correction.centring.tolist(),
        second_order=correction.second_order.tolist(),
        predictor_step=correction.predictor_step,
        barrier_terms=_reported(barrier_terms),
    )


def _reported(barrier_terms: step_rules.BarrierTerms) -> rounds.BarrierTerms:
    return rounds.BarrierTerms(**barrier_terms._asdict())


def _barrier_terms(reported: rounds.BarrierTerms) -> step_rules.BarrierTerms:
    return step_rules.BarrierTerms(reported.cost, reported.complementarity, reported.weight)


def _corrector(message: rounds.Corrector) -> step_rules.Corrector:
    return step_rules.Corrector(message.barrier, message.damping)


@cache
def _pairs(nodes: int) -> tuple[Ints, ...]:
    return np.triu_indices(nodes, 1)
