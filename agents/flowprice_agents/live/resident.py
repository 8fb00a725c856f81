"""A source, worker, node or coordinator of a live cluster."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

from flowprice_agents.coordinator import CoordinatorBlueprint
from flowprice_agents.live.epoch import EpochRun
from flowprice_agents.machine import Blueprint, Machine
from flowprice_agents.member import MemberBlueprint
from flowprice_agents.profiles import role_from
from flowprice_agents.roles import CoordinatorRole
from flowprice_protocol.base import Message, Record
from flowprice_protocol.live import Account, Assignment, Call, Move, Pulse, Shares
from flowprice_protocol.profiles import Profile

_FIRST_INTERVAL = 1.0
_HEAVY_ROUTES = 20_000
# Past the eviction of a silent member, which ends the epoch sooner.
_DEADLINES_TO_JOIN = 2


class Holding(Record):
    """What a source must not forget: the split it has in effect, and a move that is under way."""

    moved: int = 0
    shares: Shares | None = None
    addresses: dict[str, str] | None = None
    pending: Move | None = None
    measured_rate: float | None = None

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()


@dataclass(frozen=True)
class ResidentBlueprint:
    """A source that ``steers`` a proxy has a move in effect only once ``applied`` is called."""

    name: str
    profile: Profile
    steers: bool = False

    @property
    def heavy(self) -> bool:
        return sum(len(each.routes) for each in self.profile.sources.values()) > _HEAVY_ROUTES

    def build(self, nonce: str, memory: bytes | None) -> "Resident":
        return Resident(self, nonce, Holding.model_validate_json(memory) if memory else Holding())


class Resident(Machine):
    def __init__(self, blueprint: ResidentBlueprint, life: str, holding: Holding) -> None:
        super().__init__(blueprint.name)
        self._blueprint, self._life = blueprint, life
        self.memory = self.holding = holding
        self._interval, self._next_pulse = _FIRST_INTERVAL, math.inf
        self._trouble: str | None = None
        self._left = False
        self._assignment: tuple[str, int] = ("", 0)
        self._assignments = 0
        self._run: EpochRun | None = None
        self._describe()

    def connected(self, now: float) -> list[Message]:
        return self._with_pulse(self._run.machine.connected(now) if self._run else [], now)

    def receive(self, message: Message, now: float) -> list[Message]:
        if self._left:
            return []
        if isinstance(message, Call):
            return self._scheduled([self._account(message, now)])
        if isinstance(message, Assignment):
            return self._with_pulse(self._on_assignment(message, now), now)
        if isinstance(message, Move):
            return self._on_move(message, now)
        return self._scheduled(self._run.receive(message, now) if self._run else [])

    def tick(self, now: float) -> list[Message]:
        outgoing = self._run.machine.tick_if_due(now) if self._run else []
        return (
            self._with_pulse(outgoing, now)
            if now >= self._next_pulse
            else self._scheduled(outgoing)
        )

    def farewell(self, now: float) -> list[Message]:
        """A source's traffic ends with it, unless a proxy carries that on."""
        if not self._blueprint.steers:
            self._hold(shares={})
        self._left, self._run, self._next_pulse = True, None, math.inf
        return self._scheduled([Pulse(**self._vitals(), leaving=True)])

    def applied(self, number: int, now: float) -> list[Message]:
        """The proxy has the weights of this move."""
        move = self.holding.pending
        if move is None or move.number != number:
            return []
        self._hold(moved=number, shares=move.shares, addresses=move.addresses, pending=None)
        return self._with_pulse([], now)

    def troubled(self, trouble: str | None, now: float) -> list[Message]:
        """Why the proxy cannot be steered or read; None if it can."""
        before, self._trouble = self._trouble, trouble and trouble[:1000]
        return [] if before == self._trouble else self._with_pulse([], now)

    def measured(self, rate: float, now: float) -> list[Message]:
        """The source's rate has changed."""
        self._hold(measured_rate=rate)
        self._describe()
        return self._with_pulse([], now)

    def _on_assignment(self, assignment: Assignment, now: float) -> list[Message]:
        life, number = self._assignment
        if assignment.life == life and assignment.number <= number:
            return []
        blueprint = self._blueprint_for(assignment)
        if blueprint is None:
            self.counts["malformed"] += 1
            return []
        self._assignment = (assignment.life, assignment.number)
        self._assignments += 1
        self._run = EpochRun(assignment.epoch, blueprint, f"{self._life}.{self._assignments}")
        return self._run.machine.connected(now)

    def _blueprint_for(self, assignment: Assignment) -> Blueprint | None:
        if (roster := assignment.roster) and (settings := assignment.settings):
            patience = _DEADLINES_TO_JOIN * settings.deadline
            return CoordinatorBlueprint(CoordinatorRole(), roster, settings, patience)
        if assignment.profile is None:
            return None
        return MemberBlueprint(role_from(self.name, assignment.profile, assignment.start))

    def _on_move(self, move: Move, now: float) -> list[Message]:
        if move.life == self._life and move.number > self._accepted:
            self._hold(pending=move)
        pending = self.holding.pending
        if pending is None:
            return self._with_pulse([], now)
        return [] if self._blueprint.steers else self.applied(pending.number, now)

    @property
    def _accepted(self) -> int:
        return self.holding.pending.number if self.holding.pending else self.holding.moved

    def _hold(self, **changes: object) -> None:
        self.memory = self.holding = self.holding.model_copy(update=changes)

    def _describe(self) -> None:
        profile, rate = self._blueprint.profile, self.holding.measured_rate
        if rate is not None:
            sources = {n: s.model_copy(update={"rate": rate}) for n, s in profile.sources.items()}
            profile = profile.model_copy(update={"sources": sources})
        self.profile = profile
        self._digest = hashlib.sha256(profile.model_dump_json().encode()).hexdigest()[:16]

    def _vitals(self) -> dict[str, Any]:
        return {
            "run": "",
            "round": 0,
            "sender": self.name,
            "life": self._life,
            "digest": self._digest,
            "epoch": self._run.epoch if self._run else "",
            "moved": self.holding.moved,
            "trouble": self._trouble,
        }

    def _account(self, call: Call, now: float) -> Account:
        self._interval, self._next_pulse = call.interval, now + call.interval
        pending = self.holding.pending
        return Account(
            **self._vitals(),
            call=call.call,
            profile=self.profile,
            steers=self._blueprint.steers,
            shares=self.holding.shares,
            accepted=self._accepted,
            pending=pending.shares if pending else None,
        )

    def _with_pulse(self, outgoing: list[Message], now: float) -> list[Message]:
        if self._left:
            return []
        self._next_pulse = now + self._interval
        return self._scheduled([*outgoing, Pulse(**self._vitals())])

    def _scheduled(self, outgoing: list[Message]) -> list[Message]:
        self.wake_at = min(self._next_pulse, self._run.machine.wake_at if self._run else math.inf)
        return outgoing
