"""Who belongs to a live cluster: joining, leaving, eviction and return."""

from collections.abc import Callable, Collection, Sequence

from flowprice_agents.live.ledger import Seat, highest, merged
from flowprice_protocol.base import Message
from flowprice_protocol.live import Account, Call, Pulse, Shares
from flowprice_protocol.names import COORDINATOR, NODE, SOURCE, VERIFIER, role_of, short_name
from flowprice_protocol.profiles import Profile

MAX_MEMBERS = 1024
MAX_ROUTES = 250_000
PULSES_PER_DEADLINE = 3
CHECKS_PER_DEADLINE = 12
# Half of what a message can hold, so that counting on from it never runs out.
_MAX_MOVE_NUMBER = 2**52

Note = Callable[[str, str, str], None]
"""Records an event: its action, its target and a detail."""


class Registry:
    """A pulse may be old, so it only ever prompts a call. The account that answers is current.

    ``changes`` counts the changes that call for a new plan.
    """

    def __init__(
        self,
        seats: dict[str, Seat],
        expected: Sequence[str],
        life: str,
        deadline: float,
        note: Note,
    ) -> None:
        self.seats = seats
        self.changes = 0
        self.epochs: dict[str, str] = {}
        self._life, self._deadline, self._note = life, deadline, note
        self._calls: dict[str, Call] = {}
        self._calls_made = 0
        self._silence: dict[str, int] = {}
        self._heard: set[str] = set()
        self._refusals: dict[str, str] = {}
        self._rank = {agent: rank for rank, agent in enumerate(expected)}
        self._checks_alone = 0
        self.unheard = {
            agent for agent in (*expected, *seats) if agent not in seats or seats[agent].is_present
        }

    @property
    def is_alone(self) -> bool:
        """Whether no member at all has been heard for a deadline."""
        return self._checks_alone > CHECKS_PER_DEADLINE

    def call(self, agents: Collection[str]) -> list[Message]:
        return [self._call(agent) for agent in agents]

    def open_calls(self) -> list[Message]:
        """Those worth repeating: an absent member that is alive will pulse again."""
        return [call for agent, call in self._calls.items() if self.is_present(agent)]

    def hear(self, pulse: Pulse) -> list[Message]:
        agent, seat = pulse.sender, self.seats.get(pulse.sender)
        if isinstance(pulse, Account):
            if agent in self._calls and self._calls[agent].call == pulse.call:
                del self._calls[agent]
                self._admit(pulse, seat)
            return []
        if seat is None or pulse.life != seat.life:
            return [] if pulse.leaving else [self._call(agent)]
        if pulse.leaving:
            self._leave(agent, seat)
            return []
        if seat.is_present:
            self._note_vitals(pulse, seat)
        agrees = pulse.digest == seat.digest and pulse.moved <= seat.number
        return (
            [] if seat.is_present and agrees and agent not in self.unheard else [self._call(agent)]
        )

    def check(self) -> list[Message]:
        """For CHECKS_PER_DEADLINE times in a deadline. Whoever is late is called each time."""
        present = [agent for agent, seat in self.seats.items() if seat.is_present]
        for agent in present:
            self._silence[agent] = 0 if agent in self._heard else self._silence.get(agent, 0) + 1
        self._checks_alone = 0 if self._heard or not present else self._checks_alone + 1
        self._heard.clear()
        late = CHECKS_PER_DEADLINE // PULSES_PER_DEADLINE
        if self._checks_alone > late:  # It is more likely the verifier that is cut off.
            self._silence = dict.fromkeys(present, late)
            return self.call(present)
        for agent in present:
            if self._silence[agent] > CHECKS_PER_DEADLINE:
                self._depart(agent, "evicted", f"silent for {self._deadline:g} s")
        return self.call([a for a in present if late < self._silence[a] <= CHECKS_PER_DEADLINE])

    def forget(self, agent: str) -> None:
        del self.seats[agent]
        for table in (self.epochs, self._silence):
            table.pop(agent, None)

    def is_present(self, agent: str) -> bool:
        return agent in self.seats and self.seats[agent].is_present

    def _call(self, agent: str) -> Call:
        if agent not in self._calls:
            if len(self._calls) >= 2 * MAX_MEMBERS:
                del self._calls[next(iter(self._calls))]
            self._calls_made += 1
            self._calls[agent] = Call(
                run="",
                round=0,
                sender=VERIFIER,
                to=agent,
                call=f"{self._life}.{self._calls_made}",
                interval=max(self._deadline / PULSES_PER_DEADLINE, 1e-3),
            )
        return self._calls[agent]

    def _note_vitals(self, pulse: Pulse, seat: Seat) -> None:
        agent = pulse.sender
        self._heard.add(agent)
        self.epochs[agent] = pulse.epoch
        if pulse.trouble != seat.trouble:
            self._note("trouble" if pulse.trouble else "recover", agent, pulse.trouble or "")
            seat = self.seats[agent] = seat.but(trouble=pulse.trouble)
        if not seat.confirmed and pulse.moved == seat.number:
            self.seats[agent] = seat.but(confirmed=True, in_effect=seat.shares, reach=seat.shares)

    def _admit(self, account: Account, old: Seat | None) -> None:
        agent = account.sender
        if flaw := self._flaw(account) or self._make_room(agent, account.profile):
            if self._refusals.get(agent) != flaw and len(self._refusals) < MAX_MEMBERS:
                self._refusals[agent] = flaw
                self._note("refuse", agent, flaw)
            return
        seat = _with_split(old or Seat(), account) if account.profile.sources else old or Seat()
        seat = seat.but(
            life=account.life,
            digest=account.digest,
            presence="present",
            reported=account.profile,
            profile=merged(seat, account.profile),
            steers=account.steers,
        )
        self.seats[agent] = seat
        self.unheard.discard(agent)
        if old is None:
            # The scenario's order, so that no result depends on who was first to start.
            for name in sorted(self.seats, key=lambda a: (self._rank.get(a, len(self._rank)), a)):
                self.seats[name] = self.seats.pop(name)
        if old is None or not old.is_present:
            self._note("return" if old else "join", agent, "")
        elif old.profile != seat.profile:
            rates = [f"rate {each.rate:.6g}" for each in seat.profile.sources.values()]
            self._note("report", agent, rates[0] if len(rates) == 1 else "new numbers")
        if not (
            old and old.is_present and (old.profile, old.steers) == (seat.profile, seat.steers)
        ):
            self.changes += 1
        self._note_vitals(account, seat)

    def _flaw(self, account: Account) -> str | None:
        agent, profile = account.sender, account.profile
        role, sources = role_of(agent), profile.sources
        if account.accepted > _MAX_MOVE_NUMBER:
            return "it reports a move that was never ordered"
        if (profile.node is not None, bool(sources)) != (
            role == NODE,
            role not in (NODE, COORDINATOR),
        ):
            return "its numbers are not those of its role"
        if role == SOURCE and list(sources) != [short_name(agent)]:
            return "a source may report only itself"
        for name, other in self.seats.items():
            if name != agent and not other.profile.sources.keys().isdisjoint(sources):
                return f"{name} already hosts a source of that name"
        return None

    def _make_room(self, agent: str, profile: Profile) -> str | None:
        """Why there is none. Absent members with no traffic give way, or churn would fill it."""
        others = {name: seat for name, seat in self.seats.items() if name != agent}
        spare = [name for name, seat in others.items() if not (seat.is_present or seat.reach)]
        while not _fit([profile, *(seat.profile for seat in others.values())]):
            if not spare:
                return (
                    f"the cluster is full: {MAX_MEMBERS} agents, {MAX_ROUTES:,} sources times nodes"
                )
            del others[spare.pop()]
        for name in [name for name in self.seats if name != agent and name not in others]:
            self.forget(name)
            self._note("forget", name, f"to make room for {agent}")
        return None

    def _leave(self, agent: str, seat: Seat) -> None:
        if not seat.steers:
            self.seats[agent] = seat.but(shares={}, in_effect={}, reach={}, confirmed=True)
        if seat.presence != "left":
            self._depart(agent, "left", "its proxy still sends" if seat.steers else "")

    def _depart(self, agent: str, presence: str, detail: str) -> None:
        self.seats[agent] = self.seats[agent].but(presence=presence)
        self.unheard.discard(agent)
        self._calls.pop(agent, None)
        self.changes += 1
        self._note("evict" if presence == "evicted" else "leave", agent, detail)


def _fit(profiles: list[Profile]) -> bool:
    cells = sum(len(each.sources) for each in profiles) * sum(bool(p.node) for p in profiles)
    return len(profiles) <= MAX_MEMBERS and cells <= MAX_ROUTES


def _with_split(seat: Seat, account: Account) -> Seat:
    """The seat, with what the account says of the split in effect."""
    if account.life == seat.life and account.accepted <= seat.number:
        return seat  # Its pulses tell which of our own orders it has reached.
    number = max(seat.number, account.accepted)
    if account.shares is None and account.pending is None and not seat.reach:
        return seat.but(number=number, confirmed=True)
    # A new process obeys no order given to the old one, so what it reports is all there is. But
    # one that has lost its record may have left weights in a proxy.
    unknown = seat.reach if account.shares is None else None

    def own(split: Shares) -> Shares:  # A worker may once have hosted what are now others' sources.
        return {name: row for name, row in split.items() if name in account.profile.sources}

    return seat.but(
        number=number + 1,
        confirmed=False,
        shares=own(account.pending or account.shares or {}),
        in_effect=own(seat.in_effect if account.shares is None else account.shares),
        reach=own(highest(account.shares, account.pending, unknown)),
    )
