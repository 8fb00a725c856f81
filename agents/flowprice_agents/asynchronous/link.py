"""A source's side of one node: the room that it holds there, and the proposal that is open."""

import math

from flowprice_protocol.grants import Grant

_SMOOTHING = 0.2
# A round trip that spans a pause says little about the next one.
_LONGEST_SAMPLE = 4.0


class Link:
    """Room rises only by a grant that answers the open proposal, and never past what that asked.

    So the node, which reserves what that proposal held and what it has granted since, always has
    at least this room on its books, whichever messages were lost, late or repeated.
    """

    def __init__(self) -> None:
        self.session = ""
        self.number = 0
        self.wanted = 0.0
        self.grant: Grant | None = None
        self.is_answered = False
        self.is_priced = False
        """Whether the answer took the offer into account, and did not merely open a session."""
        self.heard_at = -math.inf
        self.round_trip: float | None = None
        self._room = 0.0
        self._expires = -math.inf

    @property
    def is_open(self) -> bool:
        """Whether the node has said that it is past its start."""
        return self.grant is not None and self.grant.state != "starting"

    def room(self, now: float) -> float:
        return self._room if self.is_leased(now) else 0.0

    def is_leased(self, now: float) -> bool:
        return now < self._expires

    def receive(self, grant: Grant, now: float) -> None:
        if grant.echo > now:
            return
        self.heard_at = now
        self._measure(now - grant.echo)
        if grant.round != self.number:
            return
        self.grant, self.is_answered = grant, True
        if grant.session != self.session:
            # The new session learns of our room from the next proposal, so it must not grow.
            self.session, self.is_priced = grant.session, False
            self.number += 1
            return
        self.is_priced = True
        self._room = max(self.room(now), min(grant.room, self.wanted))
        if grant.most is not None:
            self._room = min(self._room, grant.most)
        self._expires = max(self._expires, grant.echo + grant.lease)

    def propose(self, wanted: float) -> None:
        """Open the next proposal. The flow in effect must be within ``wanted``."""
        self.number += 1
        self.wanted, self._room = wanted, min(self._room, wanted)
        self.is_answered = self.is_priced = False

    def _measure(self, sample: float) -> None:
        if self.round_trip is None:
            self.round_trip = sample
        else:
            sample = min(sample, _LONGEST_SAMPLE * self.round_trip + 0.01)
            self.round_trip += _SMOOTHING * (sample - self.round_trip)
