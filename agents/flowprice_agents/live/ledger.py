"""What the verifier of a live cluster knows of each member, and keeps on disk."""

from typing import Any, Literal, Self

from pydantic import Field

from flowprice_agents.profiles import Rows
from flowprice_protocol.base import Record
from flowprice_protocol.live import Shares
from flowprice_protocol.profiles import Profile

SMALLEST = 1e-30
"""The least capacity that a profile can hold, and the least rate above 0 that can be set."""

Presence = Literal["present", "evicted", "left"]


class Seat(Record):
    """``profile`` is what the member ``reported``, with the operator's changes on top.

    A source has been ordered to ``shares``, and last ``confirmed`` that it has those ``in_effect``.
    ``reach`` is the most that it may be sending, whichever of its orders have arrived.
    """

    life: str = ""
    digest: str = ""
    presence: Presence = "present"
    reported: Profile = Profile()
    profile: Profile = Profile()
    drained: frozenset[str] = frozenset()
    steers: bool = False
    trouble: str | None = None
    number: int = 0
    confirmed: bool = True
    shares: Shares = Field(default_factory=dict)
    in_effect: Shares = Field(default_factory=dict)
    reach: Shares = Field(default_factory=dict)

    @property
    def is_present(self) -> bool:
        return self.presence == "present"

    def but(self, **changes: object) -> Self:
        return self.model_copy(update=changes)


class Ledger(Record):
    """``requests`` are the operator's latest, so that a repeat changes nothing."""

    seats: dict[str, Seat] = Field(default_factory=dict)
    requests: tuple[str, ...] = ()

    def to_bytes(self) -> bytes:
        return self.model_dump_json(exclude_defaults=True).encode()


def merged(seat: Seat, reported: Profile) -> Profile:
    """Of the member's word and the operator's on each number, the later holds."""
    if reported == seat.reported:
        return seat.profile
    if seat.profile == seat.reported:
        return reported
    dumps = (each.model_dump() for each in (seat.reported, reported, seat.profile))
    return Profile.model_validate(_merged(*dumps))


def _merged(before: Any, after: Any, current: Any) -> Any:
    if before == after:
        return current
    if not all(isinstance(each, dict) for each in (before, after, current)):
        return after
    kept = {key: value for key, value in current.items() if key not in before}
    return kept | {key: _merged(before.get(key), after[key], current.get(key)) for key in after}


def highest(*splits: Rows | None) -> Shares:
    """The largest share of each route."""
    result: Shares = {}
    for split in splits:
        for source, row in (split or {}).items():
            own = result.setdefault(source, {})
            for node, share in row.items():
                own[node] = max(share, own.get(node, 0.0))
    return result
