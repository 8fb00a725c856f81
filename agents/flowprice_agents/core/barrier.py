"""Runs a role round after round, whatever order its messages come in and however often."""

import logging
import math
from collections import Counter

from flowprice_agents.core.checkpoint import Checkpoint
from flowprice_agents.core.context import (
    Inbox,
    Role,
    RoleError,
    RoundContext,
    Wait,
    method_of,
    mismatch,
)
from flowprice_protocol.base import Message
from flowprice_protocol.control import Waiting
from flowprice_protocol.names import COORDINATOR, VERIFIER
from flowprice_protocol.rounds import Commit, RoundMessage

_log = logging.getLogger(__name__)

_MAX_ERROR_LENGTH, _MAX_TRACEBACK_LENGTH = 1000, 4000
# Below this, a needless copy costs less than the round trip that would show it to be needless.
_LARGE_BYTES = 2**13


class Barrier:
    """No member is ever more than a round from another, so two rounds of messages are enough."""

    def __init__(
        self, role: Role, checkpoint: Checkpoint, counts: Counter[str], now: float
    ) -> None:
        self._role, self._name = role, role.name
        self._counts = counts
        self.start = checkpoint.start
        self.run, self._roster = self.start.run, self.start.roster
        self._senders = {*self.start.roster.members, COORDINATOR}
        self._next_inbox: Inbox = {}
        self._last_probe: float | None = None
        self.wait = Wait()
        self.finished = False
        # The coordinator checks this too, unless it is a released one.
        self.trouble = mismatch(role.name, method_of(role), self.start.method)
        self.traceback: str | None = None
        self._begin(checkpoint, now)

    @property
    def round(self) -> int:
        return self._context.round

    @property
    def missing(self) -> list[str]:
        arrived = self._context.inbox.get(self.wait.kind, {})
        return [sender for sender in self.wait.senders if sender not in arrived]

    @property
    def sent(self) -> list[str] | None:
        """For peers to find a deadlock, which only a user's method can have."""
        return list(self._context.sent) if self.start.method else None

    def admit(self, message: RoundMessage) -> bool:
        """Keep a message of this run if it is new; otherwise count why not."""
        if message.sender == self._name:
            return False  # An agent that sends to its own role has kept its own copy.
        context = self._context
        ahead = message.round - context.round
        if ahead > 1 or message.sender not in self._senders:
            cause = "foreign"
        elif ahead < 0:
            cause = "stale"
        elif not message.fits(self._roster):
            cause = "malformed"
        else:
            arrived = (self._next_inbox if ahead else context.inbox).setdefault(message.kind, {})
            if message.sender not in arrived:
                arrived[message.sender] = message
                return True
            cause = "stale"
        self._counts[cause] += 1
        return False

    def advance(self, now: float) -> list[Message]:
        """Run as far as the messages in hand allow."""
        outgoing: list[Message] = []
        if len(self._context.inbox.get(self.wait.kind, ())) < len(self.wait.senders):
            return outgoing
        while not (self.finished or self.trouble):
            context = self._context
            context.now = now
            try:
                self.wait = next(self._steps)
                break
            except StopIteration as end:
                if context.commit is None:
                    self.finished, self.wait = True, Wait()
                else:
                    sent = tuple(message for message in context.sent.values() if message.replayed)
                    self._begin(Checkpoint(self.start, context.commit, sent, end.value), now)
            except RoleError as error:
                self._fail(str(error), error.traceback)
            except Exception as error:  # A user's delay model may raise anything.
                self.trouble = f"{type(error).__name__}: {error}"[:_MAX_ERROR_LENGTH]
                _log.exception("%s failed in round %d: %s", self._name, self.round, self.trouble)
                self.wait = Wait()
            finally:
                # Whoever misses these in answer to a probe that came first has only asked early.
                for message in context.unsent:
                    self._answered[message.round, message.kind] = self._last_probe
                outgoing += context.unsent
                context.unsent.clear()
        return outgoing

    def resend(self, request: Waiting, probe: float | None) -> list[Message]:
        """What a peer lacks of ours. Many may ask after one ``probe``; one copy serves all."""
        if self._name not in request.missing:
            return []
        own = (*self._context.sent.values(), *self.checkpoint.sent)
        wanted = (request.round, request.awaiting)
        found: list[Message] = [each for each in own if (each.round, each.kind) == wanted]
        if not found and self._is_deadlock(request):
            is_late = request.round == self.round
            cause = (
                f"does not send before it waits for {self.wait.kind}" if is_late else "never sent"
            )
            self._fail(
                f"{request.sender} waits for its {request.awaiting} of round {request.round}, "
                f"which it {cause}"
            )
        if not found or (probe is not None and self._answered.get(wanted) == probe):
            return []
        if probe is not None and self._may_be_under_way(found[0], request):
            return []
        self._answered[wanted] = probe
        self._next_answer.pop(request.awaiting, None)
        self._counts["resent"] += 1
        _log.info("%s sends its %s of round %d again", self._name, request.awaiting, request.round)
        return found

    def answering(self, probe: float) -> None:
        """The answer to this probe follows, through the broker, all that was sent so far."""
        self._last_probe = probe
        for kind in self._context.sent:
            self._next_answer[kind] = min(self._next_answer.get(kind, math.inf), probe)

    def _is_deadlock(self, request: Waiting) -> bool:
        """The peer waits for a message that is yet to be sent here. Can it ever be?"""
        if request.sent is None or request.round > self.round or self.trouble:
            return False
        if request.round < self.round:
            # All that a source or a node can wait for is kept for one round.
            is_kept = request.sender not in (COORDINATOR, VERIFIER)
            return is_kept and request.round == self.round - 1
        if self.wait.kind == Commit.kind:
            return True
        return request.sender in self.missing and self.wait.kind not in request.sent

    def _fail(self, trouble: str, traceback: str | None = None) -> None:
        self.trouble, self.wait = trouble[:_MAX_ERROR_LENGTH], Wait()
        self.traceback = traceback and traceback[-_MAX_TRACEBACK_LENGTH:]
        _log.info("%s failed in round %d: %s", self._name, self.round, self.trouble)

    def _may_be_under_way(self, message: Message, request: Waiting) -> bool:
        """Copies of a large message that is only slow would delay it, and cause more copies.

        It is lost if it is still missed after the coordinator has had an answer that followed it.
        """
        is_tracked = message.round == self.round and message.sender != COORDINATOR
        if not is_tracked or len(message.payload) < _LARGE_BYTES:
            return False
        next_answer = self._next_answer.get(message.kind, math.inf)
        return request.answered is None or request.answered < next_answer

    def _begin(self, checkpoint: Checkpoint, now: float) -> None:
        self.checkpoint = checkpoint
        self._context = RoundContext(
            self.start, self._name, checkpoint.previous, self._next_inbox, now
        )
        self._next_inbox = {}
        self._answered: dict[tuple[int, str], float | None] = {}
        self._next_answer: dict[str, float] = {}
        self._steps = self._role.run_round(self._context, checkpoint.state)
