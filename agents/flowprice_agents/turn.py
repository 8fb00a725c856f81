"""One agent's view of one round. A role plays it as a generator that yields while it waits."""

from collections.abc import Collection, Generator
from typing import NamedTuple, Protocol, TypedDict, TypeVar, cast

from flowprice_protocol.control import Start
from flowprice_protocol.names import COORDINATOR, VERIFIER
from flowprice_protocol.rounds import Commit, RoundMessage, Seen
from flowprice_solver.arrays import Floats

M = TypeVar("M", bound=RoundMessage)
State = dict[str, Floats]
Inbox = dict[str, dict[str, RoundMessage]]


class Wait(NamedTuple):
    """For one message of ``kind`` from each of ``senders``; with no kind, for time to pass."""

    kind: str = ""
    senders: Collection[str] = ()
    until: float | None = None


Play = Generator[Wait, None, State]


class Header(TypedDict):
    run: str
    round: int
    sender: str


class Turn:
    def __init__(
        self, start: Start, sender: str, previous: Commit | None, inbox: Inbox, now: float
    ) -> None:
        self.settings = start.settings
        self.nodes = start.roster.nodes
        self.sources = start.roster.sources
        self.previous = previous
        self.round = previous.round + 1 if previous else 0
        self.header: Header = {"run": start.run, "round": self.round, "sender": sender}
        self.began = self.now = now
        self.inbox = inbox
        self.sent: dict[str, RoundMessage] = {}
        self.unsent: list[RoundMessage] = []
        self.commit: Commit | None = None

    @property
    def closing(self) -> bool:
        """Whether this round only carries the final split to the verifier."""
        return self.previous is not None and self.previous.verdict != "continue"

    def send(self, message: RoundMessage) -> None:
        self.sent[message.kind] = message
        self.unsent.append(message)

    def gather(self, kind: type[M], senders: Collection[str]) -> Generator[Wait, None, list[M]]:
        """The barrier: one message from each sender, in the senders' order."""
        arrived = self.inbox.setdefault(kind.kind, {})
        while len(arrived) < len(senders):
            yield Wait(kind.kind, senders)
        return cast("list[M]", [arrived[sender] for sender in senders])

    def hear(self, kind: type[M]) -> Generator[Wait, None, M]:
        """The coordinator's next message."""
        return (yield from self.gather(kind, (COORDINATOR,)))[0]

    def await_commit(self) -> Generator[Wait, None, Commit]:
        self.commit = yield from self.hear(Commit)
        return self.commit

    def send_commit(self, commit: Commit) -> Generator[Wait, None, None]:
        """End the round, once the verifier has kept up and the pace allows."""
        yield from self.gather(Seen, (VERIFIER,))
        while self.now < (earliest := self.began + self.settings.pace):
            yield Wait(until=earliest)
        self.commit = commit
        self.send(commit)


class Role(Protocol):
    """The computing part of an agent. The same state and messages give the same messages."""

    @property
    def name(self) -> str: ...

    @property
    def heavy(self) -> bool: ...

    def play(self, turn: Turn, state: State) -> Play:
        """Play a round up to its commit, and return the next state. Round 0 has an empty one."""
