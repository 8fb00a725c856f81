"""How close a run has come to the optimum, against what it has spent."""

from flowprice.experiments.sweep.result import Progress
from flowprice.verifier.result import Event, Snapshot
from flowprice_protocol.base import Message
from flowprice_solver.certificate import relative_gap

# Rounds are kept this far apart, which is even on a logarithmic axis and about 50 in 4,000.
_SPACING = 1.15


class Meter:
    """Every method is measured against the same ``optimum``, whatever it can prove itself."""

    def __init__(self, optimum: float) -> None:
        self.latest: Progress | None = None
        self._optimum = optimum
        self._kept: list[Progress] = []
        self._messages = self._bytes = 0

    @property
    def progress(self) -> list[Progress]:
        is_kept = self.latest is None or self.latest is self._kept[-1]
        return self._kept if is_kept else [*self._kept, *filter(None, [self.latest])]

    @property
    def bytes(self) -> int | None:
        return self._bytes or None

    def sent(self, message: Message) -> None:
        self._messages += 1
        self._bytes += len(message.payload)

    def __call__(self, news: Snapshot | Event) -> None:
        if not isinstance(news, Snapshot):
            return
        # A split has a gap once it meets the rates. Before that, its objective is too low.
        if news.gap is None or news.objective is None:
            self.latest = None
            return
        self.latest = Progress(
            round=news.round,
            seconds=round(news.time, 9),
            messages=self._messages or None,
            bytes=self.bytes,
            gap=relative_gap(news.objective, self._optimum),
        )
        if not self._kept or news.round >= _SPACING * self._kept[-1].round:
            self._kept.append(self.latest)
