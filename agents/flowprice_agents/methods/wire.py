"""Between the solver's arrays and the numbers in messages."""

from collections.abc import Generator, Iterable, Sequence

import numpy as np

from flowprice_agents.turn import Turn, Wait
from flowprice_protocol import rounds
from flowprice_solver.arrays import Floats, added
from flowprice_solver.certificate import Appraisal


def own_total(turn: Turn, vectors: Iterable[Sequence[float] | None]) -> Floats:
    """This node's entry of the sources' vectors, added up."""
    column = turn.nodes.index(turn.header["sender"])
    return np.array([added(vector[column] for vector in vectors if vector)])


def own_entry(turn: Turn, vector: Sequence[float]) -> Floats:
    return own_total(turn, [vector])


def price_vector(prices: Sequence[rounds.Price]) -> Floats:
    return np.array([message.price for message in prices])


def reported(appraisal: Appraisal | None) -> rounds.Appraisal | None:
    return rounds.Appraisal(cost=appraisal.cost, residual=appraisal.residual) if appraisal else None


def appraisals(proposals: Sequence[rounds.Proposal]) -> list[Appraisal] | None:
    """Every member's appraisal of the candidate, or None if it does not fit one of them."""
    found = [Appraisal(a.cost, a.residual) for proposal in proposals if (a := proposal.appraisal)]
    return found if len(found) == len(proposals) else None


def best_lower_bound(turn: Turn, proposals: Sequence[rounds.Proposal]) -> float:
    earlier = turn.previous.lower_bound if turn.previous else 0.0
    return max(earlier, added(proposal.lower_bound for proposal in proposals))


def gather_proposals(turn: Turn) -> Generator[Wait, None, list[rounds.Proposal]]:
    """The sources' directions, then the nodes' bounds."""
    directions = yield from turn.gather(rounds.Direction, turn.sources)
    bounds = yield from turn.gather(rounds.Bound, turn.nodes)
    return [*directions, *bounds]
