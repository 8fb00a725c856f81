"""The usage that a node hears, gathered into windows that cover all of its sources."""

from collections import deque
from typing import NamedTuple

from flowprice_protocol.names import short_name
from flowprice_protocol.observations import Usage

MAX_SOURCES = 1024
_WINDOWS_TO_MISS = 4
_IDS_KEPT = 8

Window = dict[str, Usage]
"""By source."""


class _Sender(NamedTuple):
    usage: Usage
    heard_at: float
    ids: deque[str]


class WindowCollector:
    """Sources' windows are not aligned. One whose report is late or lost counts as unchanged."""

    def __init__(self) -> None:
        self._senders: dict[str, _Sender] = {}
        self._fresh: set[str] = set()

    def add(self, usage: Usage, now: float) -> Window | None:
        """The window that this report completes, if it does."""
        source = short_name(usage.sender)
        known = self._senders.get(source)
        ids = known.ids if known else deque[str](maxlen=_IDS_KEPT)
        if usage.window in ids or (not known and len(self._senders) >= MAX_SOURCES):
            return None
        ids.append(usage.window)
        is_repeat = source in self._fresh
        self._senders[source] = _Sender(usage, now, ids)
        self._fresh.add(source)
        if len(self._fresh) < len(self._senders) and not is_repeat:
            return None
        self._senders = {
            name: each
            for name, each in sorted(self._senders.items())
            if now - each.heard_at < _WINDOWS_TO_MISS * each.usage.seconds
        }
        self._fresh.clear()
        return {name: each.usage for name, each in self._senders.items()}
