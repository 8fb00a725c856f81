"""The verifier of a live cluster: it opens epochs, checks their plans and rolls them out."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from flowprice_agents.live import changes
from flowprice_agents.live.dispatch import lagging, move_for, reordered, stepped
from flowprice_agents.live.ledger import Ledger
from flowprice_agents.live.planner import Planner
from flowprice_agents.live.planning import Judge
from flowprice_agents.live.registry import CHECKS_PER_DEADLINE, Registry
from flowprice_agents.machine import Machine
from flowprice_protocol.base import Message
from flowprice_protocol.live import Answer, Change, Pulse, Query
from flowprice_protocol.names import VERIFIER
from flowprice_protocol.settings import Settings

_FIRST_RETRY, _BACKOFF = 0.1, 1.5
_REQUESTS_KEPT, _EVENTS_KEPT = 256, 200
_LONGEST_REFUSAL = 2000

Phase = Literal["gathering", "planning", "rolling_out", "settled", "stuck"]


class Happening(NamedTuple):
    """``time`` is the machine's own."""

    time: float
    action: str
    target: str
    detail: str


@dataclass(frozen=True)
class StewardBlueprint:
    """The first plan waits for the ``expected`` agents, for ``patience`` seconds at most.

    ``describe`` gives the answer to a query, and ``on_event`` hears of everything that happens.
    """

    settings: Settings
    ceiling: float
    expected: tuple[str, ...]
    patience: float
    judge: Judge
    describe: Callable[["Steward", float], str]
    on_event: Callable[[Happening], None] = lambda happening: None
    warm: bool = True
    name: str = VERIFIER
    heavy: bool = True

    def build(self, nonce: str, memory: bytes | None) -> "Steward":
        return Steward(self, nonce, Ledger.model_validate_json(memory) if memory else Ledger())


class Steward(Machine):
    """Joins the registry, the planner and the rollout, and repeats what goes unanswered."""

    def __init__(self, blueprint: StewardBlueprint, life: str, ledger: Ledger) -> None:
        super().__init__(VERIFIER)
        self.blueprint, self._life = blueprint, life
        self.memory = self._ledger = ledger
        self.seats = dict(ledger.seats)
        self.registry = Registry(
            self.seats, blueprint.expected, life, blueprint.settings.deadline, self._note
        )
        self.events: deque[Happening] = deque(maxlen=_EVENTS_KEPT)
        self.planner = Planner(
            self.registry,
            life,
            blueprint.settings,
            blueprint.ceiling,
            blueprint.judge,
            self._note,
            warm=blueprint.warm,
        )
        self.steps = 0
        self.phase: Phase = "gathering"
        self._requests = ledger.requests
        self._addresses = self._node_addresses()
        self._stepped_on: tuple[object, ...] = ()
        self._now = 0.0
        self._gather_until = self._next_check = self._next_retry = math.inf
        self._retry_wait = _FIRST_RETRY

    def connected(self, now: float) -> list[Message]:
        self._now = now
        if self._next_check == math.inf:
            self._gather_until, self._next_check = now + self.blueprint.patience, now
        latest = self.planner.latest
        outgoing = latest.witness.connected(now) if latest else []
        self._retry_wait, self._next_retry = _FIRST_RETRY, now
        return self._act([*outgoing, *self.registry.call(sorted(self.registry.unheard))])

    def receive(self, message: Message, now: float) -> list[Message]:
        self._now = now
        if isinstance(message, Pulse):
            return self._act(self.registry.hear(message))
        if isinstance(message, Change):
            return self._act([self._on_change(message)])
        if isinstance(message, Query):
            return [_answer(message, result=self.blueprint.describe(self, now))]
        latest = self.planner.latest
        outgoing = latest.run.receive(message, now) if latest else []
        is_news = self.planner.under_way and self.planner.under_way.is_over
        return self._act(outgoing) if is_news else outgoing

    def tick(self, now: float) -> list[Message]:
        self._now = now
        outgoing: list[Message] = []
        if now >= self._next_check:
            self._next_check = now + self.blueprint.settings.deadline / CHECKS_PER_DEADLINE
            outgoing += [*self.registry.check(), *self.planner.check(now)]
        if now >= self._next_retry:
            self._next_retry = math.inf
            self._retry_wait = min(
                _BACKOFF * self._retry_wait, self.blueprint.settings.deadline / 8
            )
            outgoing += [*self._unanswered(), *self._step(impatient=True)]
        return self._act(outgoing)

    def farewell(self, now: float) -> list[Message]:
        return []

    def _act(self, outgoing: list[Message]) -> list[Message]:
        """Do whatever has become possible."""
        if self.registry.unheard and self._now >= self._gather_until:
            self.registry.unheard.intersection_update(self.seats)
        self.planner.close_epoch(self._now)
        may_plan = not self.registry.unheard or self.planner.epochs
        if may_plan and (opening := self.planner.open_epoch(self._now)):
            outgoing += opening
            self._retry_wait, self._next_retry = _FIRST_RETRY, math.inf
        outgoing += self._step(impatient=False)
        self._update_phase()
        if self.seats != self._ledger.seats or self._requests != self._ledger.requests:
            ledger = Ledger.model_construct(seats=dict(self.seats), requests=self._requests)
            self.memory = self._ledger = ledger
        if self.phase == "settled" and not self.registry.open_calls():
            self._retry_wait, self._next_retry = _FIRST_RETRY, math.inf
        elif self._next_retry == math.inf:
            self._next_retry = self._now + self._retry_wait
        self.wake_at = min(self._next_check, self._next_retry)
        return outgoing

    def _on_change(self, change: Change) -> Answer:
        if change.request not in self._requests:
            try:
                agent, seat = changes.changed(self.seats, change, self.blueprint.expected)
            except changes.Refusal as refusal:
                # An agent that is still starting may be the very one that is meant.
                return _answer(change, refusal=str(refusal), early=self.phase == "gathering")
            self.registry.changes += seat != self.seats[agent]
            if seat is None:
                self.registry.forget(agent)
            else:
                self.seats[agent] = seat
            self._requests = (*self._requests[-_REQUESTS_KEPT:], change.request)
            self._note("set", change.target, changes.describe(change))
        return _answer(change)

    def _step(self, *, impatient: bool) -> list[Message]:
        """Wait for every source before the next step, as they share the room, but not for long."""
        seats, ordered = self.seats, {}
        if (addresses := self._node_addresses()) != self._addresses:
            self._addresses = addresses
            ordered = {
                a: reordered(seat) for a, seat in seats.items() if seat.steers and seat.shares
            }
        awaited = self._unconfirmed()
        if self.planner.plan and (impatient or not awaited):
            movers = lagging(seats, self.planner.plan.shares)
            # A proxy that refuses one move may take a later one.
            movers = [a for a in movers if seats[a].confirmed or seats[a].trouble]
            state = (self.planner.plan, *seats.values())
            if movers and state != self._stepped_on:
                self._stepped_on = state
                ordered |= stepped(seats, self.planner.plan.shares, movers, self.blueprint.ceiling)
        if ordered:
            seats.update(ordered)
            self.steps += 1
            self._retry_wait, self._next_retry = _FIRST_RETRY, math.inf
        return [move_for(agent, seats) for agent in ordered]

    def _unanswered(self) -> list[Message]:
        moves = (move_for(agent, self.seats) for agent in self._unconfirmed())
        return [*self.registry.open_calls(), *self.planner.unanswered(), *moves]

    def _update_phase(self) -> None:
        before = self.phase
        if not self.planner.epochs:
            self.phase = "gathering"
        elif self.planner.is_busy:
            self.phase = "planning"
        elif self.planner.problem or self.planner.plan is None:
            self.phase = "stuck"
        elif self._unconfirmed() or lagging(self.seats, self.planner.plan.shares):
            self.phase = "rolling_out"
        else:
            self.phase = "settled"
        if self.phase == "settled" != before:
            self._note("settle", f"epoch {self.planner.epochs}", "the plan is in effect")

    def _unconfirmed(self) -> list[str]:
        return [
            agent for agent, seat in self.seats.items() if seat.is_present and not seat.confirmed
        ]

    def _node_addresses(self) -> dict[str, str | None]:
        return {a: seat.profile.node.address for a, seat in self.seats.items() if seat.profile.node}

    def _note(self, action: str, target: str, detail: str) -> None:
        self.events.append(Happening(self._now, action, target, detail))
        self.blueprint.on_event(self.events[-1])


def _answer(
    request: Query | Change,
    refusal: str | None = None,
    result: str | None = None,
    early: bool = False,
) -> Answer:
    return Answer(
        run="",
        round=0,
        sender=VERIFIER,
        to=request.sender,
        request=request.request,
        refusal=refusal and refusal[:_LONGEST_REFUSAL],
        early=early,
        result=result,
    )
