"""Carries out a plan's events as a run reaches them."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Literal, Protocol

from flowprice_agents.witness import Observer
from flowprice_lab.faults.plan import Fault, FaultEvent, FaultPlan
from flowprice_protocol.rounds import Commit
from flowprice_solver.arrays import Floats

Action = Literal["kill", "restart", "pause", "resume", "partition", "heal"]

CURES: dict[Fault, Action] = {"kill": "restart", "pause": "resume", "partition": "heal"}


class Cluster(Protocol):
    """What faults are done to. A fault and its cure alternate for each target."""

    def now(self) -> float: ...

    def call_later(self, delay: float, action: Callable[[], None]) -> None: ...

    def inject(self, action: Action, target: str) -> None: ...


class Chronicler(Observer, Protocol):
    def happened(self, action: str, target: str, now: float) -> None: ...


class FaultDirector:
    """Stands between the verifier and its observer.

    An event for round r fires once the verifier holds round r - 1. The coordinator cannot commit
    round r before that, so the fault always strikes within its round.
    """

    def __init__(self, plan: FaultPlan, cluster: Cluster, chronicler: Chronicler) -> None:
        self.counts: Counter[str] = Counter()
        self._cluster, self._chronicler = cluster, chronicler
        self._by_round: dict[int | None, list[FaultEvent]] = {}
        for event in plan.events:
            self._by_round.setdefault(event.round, []).append(event)
        self._overlaps: Counter[tuple[Fault, str]] = Counter()
        self.unreached = len(plan.events)

    def began(self, now: float) -> None:
        self._chronicler.began(now)
        for event in self._by_round.pop(None, []):
            self._cluster.call_later(event.at or 0.0, partial(self._strike, event))
        self._reach(0)

    def committed(self, commit: Commit, flows: Floats, now: float) -> None:
        self._chronicler.committed(commit, flows, now)
        if commit.verdict == "continue":
            self._reach(commit.round + 1)

    def _reach(self, number: int) -> None:
        for event in self._by_round.pop(number, []):
            self._strike(event)

    def _strike(self, event: FaultEvent) -> None:
        self.unreached -= 1
        self.strike(event)

    def strike(self, event: FaultEvent) -> None:
        """Carry out an event now, whether or not the plan has it."""
        for target in event.targets:
            self._overlaps[event.fault, target] += 1
            if self._overlaps[event.fault, target] == 1:
                self._inject(event.fault, target)
            if event.lasts is not None:
                self._cluster.call_later(event.lasts, partial(self._cure, event.fault, target))

    def _cure(self, fault: Fault, target: str) -> None:
        self._overlaps[fault, target] -= 1
        if not self._overlaps[fault, target]:
            self._inject(CURES[fault], target)

    def _inject(self, action: Action, target: str) -> None:
        self.counts[action] += 1
        self._chronicler.happened(action, target, self._cluster.now())
        self._cluster.inject(action, target)
