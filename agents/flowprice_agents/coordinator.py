"""The coordinator: gathers the members, commits rounds, and drives recovery by probing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from flowprice_agents.barrier import Barrier
from flowprice_agents.checkpoint import Checkpoint
from flowprice_agents.machine import Machine, Outcome
from flowprice_agents.prober import Prober
from flowprice_agents.turn import Role
from flowprice_protocol.base import Message
from flowprice_protocol.control import Goodbye, Hello, Probe, Roster, Start, Status, Stop
from flowprice_protocol.names import COORDINATOR
from flowprice_protocol.rounds import RoundMessage
from flowprice_protocol.settings import Settings

_DEADLINES_WITHOUT_PROGRESS = 4
_NAMES_SHOWN = 3


@dataclass(frozen=True)
class CoordinatorBlueprint:
    """``patience`` is how long to wait for the next member to join; None is for ever."""

    role: Role
    roster: Roster
    settings: Settings
    patience: float | None = None

    @property
    def name(self) -> str:
        return COORDINATOR

    @property
    def heavy(self) -> bool:
        return self.role.heavy

    def build(self, nonce: str, memory: bytes | None) -> "Coordinator":
        return Coordinator(self, nonce, Checkpoint.from_bytes(memory) if memory else None)


class Coordinator(Machine):
    """A member that has lost its state makes it start a new run; the answer is the same."""

    def __init__(
        self, blueprint: CoordinatorBlueprint, nonce: str, saved: Checkpoint | None
    ) -> None:
        super().__init__(COORDINATOR)
        self._blueprint = blueprint
        self._members = blueprint.roster.members
        self._known = set(self._members)
        self._nonce = nonce
        self._runs = 0
        self._left: set[str] = set()
        self.barrier: Barrier | None = None
        self._gather()
        if saved:
            self.barrier = Barrier(blueprint.role, saved, self.counts, -math.inf)
            self.memory, self._run = saved, saved.start.run

    def connected(self, now: float) -> list[Message]:
        outgoing = self._advance(self.barrier, now) if self.barrier else []
        if self.outcome is None:
            self._prober.progress(now)
            outgoing.append(self._probe(now))
        return self._scheduled(outgoing)

    def receive(self, message: Message, now: float) -> list[Message]:
        sender, barrier = message.sender, self.barrier
        outgoing: list[Message] = []
        if sender not in self._known:
            self.counts["foreign"] += 1
        elif isinstance(message, Goodbye):
            self._left.add(sender)
        elif isinstance(message, Hello):
            outgoing = self._on_hello(message, now)
        elif barrier is None or message.run != self._run:
            self.counts["foreign"] += 1
        elif isinstance(message, Status):
            outgoing = self._on_status(barrier, message, now)
        elif isinstance(message, RoundMessage) and self.outcome is None and barrier.admit(message):
            self._prober.hear(sender)
            outgoing = self._advance(barrier, now)
        return self._scheduled(outgoing)

    def tick(self, now: float) -> list[Message]:
        barrier, prober = self.barrier, self._prober
        if barrier and barrier.wait.until is not None:
            if now >= barrier.wait.until:
                return self._scheduled(self._advance(barrier, now))
            prober.rest(now)
            return self._scheduled([self._probe(now)])
        prober.fire(now)
        failure = self._overdue()
        self.counts["probes"] += barrier is not None
        return self._scheduled([self._stop(failure) if failure else self._probe(now)])

    def _gather(self) -> None:
        self._run = f"{self._nonce}-{self._runs}"
        self._runs += 1
        self._tickets: dict[str, str] = {}
        self._last_status: dict[str, tuple[int, str, int]] = {}
        self._start_sent = -math.inf
        self._first_probe: Probe | None = None
        self._prober = Prober(self._members, self._blueprint.settings.deadline)
        self.barrier = None
        self.outcome = None

    def _start_over(self, now: float) -> list[Message]:
        self.counts["runs_restarted"] += 1
        self._gather()
        return self.connected(now)

    def _on_hello(self, hello: Hello, now: float) -> list[Message]:
        self._hear(hello, now)
        if self.barrier is None:
            return self._start_over(now) if self.outcome else self._enrol(hello, now)
        if hello.run != self._run:
            self._prober.stir(now)
            return [self._probe(now)] if self.outcome else []
        if self.outcome or hello.ticket != self.barrier.start.tickets[hello.sender]:
            return self._start_over(now)
        # One copy serves all who answer one probe, and an older hello crossed the start.
        if hello.echo is None or hello.echo <= self._start_sent:
            return []
        self._start_sent = min(hello.echo, now)
        self.counts["resent"] += 1
        return [self.barrier.start]

    def _enrol(self, hello: Hello, now: float) -> list[Message]:
        if hello.sender not in self._tickets:
            self._prober.progress(now)
        self._tickets[hello.sender] = hello.ticket
        if len(self._tickets) < len(self._members):
            return []
        blueprint = self._blueprint
        start = Start(
            run=self._run,
            round=0,
            sender=COORDINATOR,
            roster=blueprint.roster,
            settings=blueprint.settings,
            tickets={member: self._tickets[member] for member in self._members},
        )
        self._start_sent = now
        self.barrier = Barrier(blueprint.role, Checkpoint(start, None, (), {}), self.counts, now)
        return [start, *self._advance(self.barrier, now)]

    def _on_status(self, barrier: Barrier, status: Status, now: float) -> list[Message]:
        self._hear(status, now)
        if self.outcome:
            return [*barrier.resend(status, status.echo), self._stop(self.outcome.failure)]
        if status.trouble:
            return [self._stop(f"{status.sender} failed in round {status.round}: {status.trouble}")]
        if self._is_out_of_step(status):
            return self._start_over(now)
        position = (status.round, status.awaiting, len(status.missing))
        if status.echo is None or self._last_status.get(status.sender) != position:
            self._last_status[status.sender] = position
            self._prober.stir(now)
        return barrier.resend(status, status.echo)

    def _is_out_of_step(self, status: Status) -> bool:
        """Whether that member, or the coordinator itself, came back with a state too old."""
        probe = self._first_probe
        if probe and status.echo is not None and status.echo >= probe.clock:
            return not probe.round - 1 <= status.round <= self._round
        return status.round > self._round

    def _hear(self, answer: Hello | Status, now: float) -> None:
        self._left.discard(answer.sender)
        self._prober.hear(answer.sender)
        self._prober.measure(answer.sender, answer.echo, self._round, now)

    def _advance(self, barrier: Barrier, now: float) -> list[Message]:
        outgoing = barrier.advance(now)
        self.memory = barrier.checkpoint
        if barrier.trouble:
            outgoing.append(self._stop(f"coordinator failed {self._position}: {barrier.trouble}"))
        elif barrier.finished:
            outgoing.append(self._stop(None))
        elif barrier.wait.until is None:
            self._prober.progress(now)
        else:
            self._prober.rest(now)
        return outgoing

    def _overdue(self) -> str | None:
        """Why the run must end, if it has waited too long."""
        stalled, deadline = self._prober.stalled, self._blueprint.settings.deadline
        if self.barrier is None:
            patience = self._blueprint.patience
            if patience is None or stalled < patience:
                return None
            return f"{_listed(self._missing)} did not join within {patience:g} s"
        if silent := self._prober.silent():
            verb = "said goodbye and was" if self._left.issuperset(silent) else "stayed"
            return f"{_listed(silent)} {verb} silent for {deadline:g} s {self._position}"
        if stalled >= (limit := _DEADLINES_WITHOUT_PROGRESS * deadline):
            return f"nothing came from {_listed(self._missing)} for {limit:g} s {self._position}"
        return None

    @property
    def _missing(self) -> list[str]:
        if self.barrier:
            return self.barrier.missing
        return [member for member in self._members if member not in self._tickets]

    @property
    def _round(self) -> int:
        return self.barrier.round if self.barrier else 0

    @property
    def _phase(self) -> str:
        return self.barrier.wait.kind if self.barrier else Hello.kind

    @property
    def _position(self) -> str:
        return f"in round {self._round}, phase {self._phase or 'commit'}"

    def _probe(self, now: float) -> Probe:
        probe = Probe(
            run=self._run,
            round=self._round,
            sender=COORDINATOR,
            awaiting=self._phase,
            missing=self._missing,
            answered=self._prober.answered,
            clock=now,
        )
        if self._first_probe is None or self._first_probe.round != probe.round:
            self._first_probe = probe
        return probe

    def _stop(self, failure: str | None) -> Stop:
        self.outcome = Outcome(failure)
        return Stop(run=self._run, round=self._round, sender=COORDINATOR, failure=failure)

    def _scheduled(self, outgoing: list[Message]) -> list[Message]:
        resume = self.barrier.wait.until if self.barrier else None
        due = self._prober.due if resume is None else min(self._prober.due, resume)
        self.wake_at = math.inf if self.outcome else due
        return outgoing


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
