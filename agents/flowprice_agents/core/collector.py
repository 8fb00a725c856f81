"""The verifier's part in a round: collecting each committed split."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from flowprice_agents.core.context import RoundContext, RoundSteps, State
from flowprice_agents.core.machine import Machine
from flowprice_agents.core.member import Member
from flowprice_protocol.control import Start
from flowprice_protocol.names import VERIFIER
from flowprice_protocol.rounds import Commit, Split, SplitAck
from flowprice_solver.arrays import Floats
from flowprice_solver.certificate import relative_gap
from flowprice_solver.network import Network

_PLACED = 1e-9

Recorded = dict[str, dict[str, list[float]]]
"""What a method records beside its flows: source or worker -> name -> numbers, by row."""


class Observer(Protocol):
    """Told of a round before the next one can be committed."""

    def began(self, now: float) -> None:
        """Round 0 is under way. If this is not the first time, the run has started over."""

    def committed(self, commit: Commit, flows: Floats, now: float) -> None: ...


@runtime_checkable
class RecordObserver(Protocol):
    def recorded(self, values: Recorded) -> None:
        """These belong to the round that is about to be reported as committed."""


@dataclass(frozen=True)
class SplitCollector:
    observer: Observer
    on_start: Callable[[Start], None] = lambda start: None
    name: str = VERIFIER
    needs_thread: bool = False
    plugin: None = None

    def run_round(self, context: RoundContext, state: State) -> RoundSteps:
        if context.previous is None:
            self.on_start(context.start)
            self.observer.began(context.now)
        else:
            splits = yield from context.gather(Split, context.sources)
            flows = np.concatenate([split.flows for split in splits]).reshape(
                -1, len(context.nodes)
            )
            if splits[0].recorded and isinstance(self.observer, RecordObserver):
                self.observer.recorded({split.sender: split.recorded or {} for split in splits})
            self.observer.committed(context.previous, flows, context.now)
        context.send(SplitAck(**context.header))
        if not context.closing:
            yield from context.await_commit()
        return state


def is_over(collector: Machine) -> bool:
    """Whether the verifier holds the final split, or knows that none will come."""
    barrier = collector.barrier if isinstance(collector, Member) else None
    return collector.outcome is not None or bool(barrier and barrier.finished)


def proved_gap(
    network: Network, commit: Commit, flows: Floats, objective: float | None = None
) -> float | None:
    """What the agents' certificate says of a committed split; nothing until it meets the rates.

    Pass the ``objective`` if it is known to be finite.
    """
    if commit.gap is not None or not commit.round:
        return commit.gap
    if objective is None:
        if not network.within_capacity(flows):
            return None
        objective = network.objective(flows)
    rates = network.demand.rates
    is_placed = (np.abs(flows.sum(axis=1) - rates) <= _PLACED * rates).all()
    return relative_gap(objective, commit.lower_bound) if is_placed else None
