"""Plays a role round after round, whatever order its messages come in and however often."""

import math
from collections import Counter

from flowprice_agents.checkpoint import Checkpoint
from flowprice_agents.turn import Inbox, Role, Turn, Wait
from flowprice_protocol.base import Message
from flowprice_protocol.control import Waiting
from flowprice_protocol.names import COORDINATOR
from flowprice_protocol.rounds import RoundMessage

_MAX_TROUBLE = 1000
# Below this, a needless copy costs less than the round trip that would show it to be needless.
_BULKY_BYTES = 2**13


class Barrier:
    """No member is ever more than a round from another, so two rounds of messages are enough."""

    def __init__(
        self, role: Role, checkpoint: Checkpoint, counts: Counter[str], now: float
    ) -> None:
        self._role = role
        self._counts = counts
        self.start = checkpoint.start
        self._senders = {*self.start.roster.members, COORDINATOR}
        self._next_inbox: Inbox = {}
        self._last_probe: float | None = None
        self.wait = Wait()
        self.finished = False
        self.trouble: str | None = None
        self._begin(checkpoint, now)

    @property
    def round(self) -> int:
        return self._turn.round

    @property
    def missing(self) -> list[str]:
        arrived = self._turn.inbox.get(self.wait.kind, {})
        return [sender for sender in self.wait.senders if sender not in arrived]

    def admit(self, message: RoundMessage) -> bool:
        """Keep a message of this run if it is news; otherwise count why not."""
        ahead = message.round - self._turn.round
        if ahead > 1 or message.sender not in self._senders:
            cause = "foreign"
        elif ahead < 0:
            cause = "stale"
        elif not message.fits(self.start.roster):
            cause = "malformed"
        else:
            arrived = (self._next_inbox if ahead else self._turn.inbox).setdefault(message.kind, {})
            if message.sender not in arrived:
                arrived[message.sender] = message
                return True
            cause = "stale"
        self._counts[cause] += 1
        return False

    def advance(self, now: float) -> list[Message]:
        """Play as far as the messages in hand allow."""
        outgoing: list[Message] = []
        if len(self._turn.inbox.get(self.wait.kind, ())) < len(self.wait.senders):
            return outgoing
        while not (self.finished or self.trouble):
            turn = self._turn
            turn.now = now
            try:
                self.wait = next(self._play)
                break
            except StopIteration as end:
                if turn.commit is None:
                    self.finished, self.wait = True, Wait()
                else:
                    sent = tuple(message for message in turn.sent.values() if message.replayed)
                    self._begin(Checkpoint(self.start, turn.commit, sent, end.value), now)
            except Exception as error:  # A user's delay model may raise anything.
                self.trouble = f"{type(error).__name__}: {error}"[:_MAX_TROUBLE]
                self.wait = Wait()
            finally:
                # Whoever misses these in answer to a probe that came first has only asked early.
                for message in turn.unsent:
                    self._answered[message.round, message.kind] = self._last_probe
                outgoing += turn.unsent
                turn.unsent.clear()
        return outgoing

    def resend(self, request: Waiting, probe: float | None) -> list[Message]:
        """What a peer lacks of ours. Many may ask after one ``probe``; one copy serves all."""
        if self._role.name not in request.missing:
            return []
        own = (*self._turn.sent.values(), *self.checkpoint.sent)
        wanted = (request.round, request.awaiting)
        found: list[Message] = [each for each in own if (each.round, each.kind) == wanted]
        if not found or (probe is not None and self._answered.get(wanted) == probe):
            return []
        if probe is not None and self._may_be_under_way(found[0], request):
            return []
        self._answered[wanted] = probe
        self._chased_by.pop(request.awaiting, None)
        self._counts["resent"] += 1
        return found

    def answering(self, probe: float) -> None:
        """The answer to this probe follows, through the broker, all that was sent so far."""
        self._last_probe = probe
        for kind in self._turn.sent:
            self._chased_by[kind] = min(self._chased_by.get(kind, math.inf), probe)

    def _may_be_under_way(self, message: Message, request: Waiting) -> bool:
        """Copies of a bulky message that is only slow would slow it further, and draw more.

        It is lost if it is still missed after the coordinator has had an answer that followed it.
        """
        is_chased = message.round == self.round and message.sender != COORDINATOR
        if not is_chased or len(message.payload) < _BULKY_BYTES:
            return False
        chased_by = self._chased_by.get(message.kind, math.inf)
        return request.answered is None or request.answered < chased_by

    def _begin(self, checkpoint: Checkpoint, now: float) -> None:
        self.checkpoint = checkpoint
        self._turn = Turn(self.start, self._role.name, checkpoint.previous, self._next_inbox, now)
        self._next_inbox = {}
        self._answered: dict[tuple[int, str], float | None] = {}
        self._chased_by: dict[str, float] = {}
        self._play = self._role.play(self._turn, checkpoint.state)
