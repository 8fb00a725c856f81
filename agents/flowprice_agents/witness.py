"""The verifier's part in a round: collecting each committed split."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flowprice_agents.machine import Machine
from flowprice_agents.member import Member
from flowprice_agents.turn import Play, State, Turn
from flowprice_protocol.names import VERIFIER
from flowprice_protocol.rounds import Commit, Seen, Split
from flowprice_solver.arrays import Floats
from flowprice_solver.certificate import relative_gap
from flowprice_solver.network import Network

_PLACED = 1e-9


class Observer(Protocol):
    """Told of a round before the next one can be committed."""

    def began(self, now: float) -> None:
        """Round 0 is under way. If this is not the first time, the run has started over."""

    def committed(self, commit: Commit, flows: Floats, now: float) -> None: ...


@dataclass(frozen=True)
class WitnessRole:
    observer: Observer
    name: str = VERIFIER
    heavy: bool = False

    def play(self, turn: Turn, state: State) -> Play:
        if turn.previous is None:
            self.observer.began(turn.now)
        else:
            splits = yield from turn.gather(Split, turn.sources)
            flows = np.concatenate([split.flows for split in splits]).reshape(-1, len(turn.nodes))
            self.observer.committed(turn.previous, flows, turn.now)
        turn.send(Seen(**turn.header))
        if not turn.closing:
            yield from turn.await_commit()
        return state


def is_over(witness: Machine) -> bool:
    """Whether the verifier holds the final split, or knows that none will come."""
    barrier = witness.barrier if isinstance(witness, Member) else None
    return witness.outcome is not None or bool(barrier and barrier.finished)


def proved_gap(network: Network, commit: Commit, flows: Floats) -> float | None:
    """What the agents' certificate says of a committed split; nothing until it meets the rates."""
    if commit.gap is not None or not commit.round or not network.within_capacity(flows):
        return commit.gap
    rates = network.demand.rates
    is_placed = (np.abs(flows.sum(axis=1) - rates) <= _PLACED * rates).all()
    return relative_gap(network.objective(flows), commit.lower_bound) if is_placed else None
