"""The load reports (LRS) of a source's clients, as one proxy's counters.

Reports come in batches, on each client's own clock. Counted on arrival, they would make steady
traffic look bursty, so each is counted gradually, over as long a time as it covers.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from flowprice.proxies.xds.control_plane import Loads
from flowprice_agents.live.estimation.readings import Reading, ServerReading

_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.01, 10.0
_MOST_REPORTS_PENDING = 16  # Of one client. Older ones are counted at once.

_Amounts = dict[tuple[str, str], float]
"""By what is counted, and by node."""
_REQUESTS, _FAILURES, _UNPLACED = "requests", "failures", "unplaced"
_DROPPED, _ELSEWHERE = (_UNPLACED, "dropped"), (_UNPLACED, "elsewhere")


class LocalityLoad(NamedTuple):
    """Since the last report, except for ``open``."""

    zone: str
    issued: int
    successes: int
    errors: int
    open: int


class Report(NamedTuple):
    """``seconds`` is the time that it covers, or 0 if the client does not say."""

    seconds: float
    localities: list[LocalityLoad]
    dropped: int


class _Batch(NamedTuple):
    start: float
    seconds: float
    amounts: _Amounts


class Reporter:
    """One client's stream of reports."""

    def __init__(self, now: float) -> None:
        self.interval = 0.0
        self.open: Counter[str] = Counter()
        self.pending: list[_Batch] = []
        self._heard_at = now
        self._sums: dict[str, Counter[str]] = defaultdict(Counter)

    def add(self, report: Report, nodes: Collection[str], now: float) -> None:
        waited = max(now - self._heard_at, _SHORTEST_SECONDS)
        seconds = report.seconds if report.seconds > 0 else waited
        # gRPC's first report also covers the time for which it had no server.
        scale = waited / seconds if not self.interval and seconds > 2 * waited else 1.0
        self._heard_at = now
        self.interval = min(max(scale * seconds, _SHORTEST_SECONDS), _LONGEST_SECONDS)
        self.open = Counter()
        elsewhere = 0
        for load in report.localities:
            if load.zone in nodes:
                self.open[load.zone] += load.open
                self._sums[load.zone].update(
                    issued=load.issued, successes=load.successes, errors=load.errors
                )
            else:
                elsewhere += load.issued
        amounts = {_DROPPED: report.dropped, _ELSEWHERE: elsewhere, **dict(self._increases())}
        batch = {key: scale * amount for key, amount in amounts.items() if amount}
        self.pending.append(_Batch(now, self.interval, batch))

    def _increases(self) -> Iterable[tuple[tuple[str, str], int]]:
        is_http = any(sums["successes"] for sums in self._sums.values())
        for node, still_open in self.open.items():
            sums = self._sums[node]
            # Envoy does not count as issued a request that got no connection, nor as an error one
            # whose own client gave up.
            answered = sums["successes"] + sums["errors"]
            abandoned = sums["issued"] - answered - still_open if is_http else 0
            sums["abandoned"] = max(sums["abandoned"], abandoned)
            for kind, total in (
                (_REQUESTS, max(sums["issued"], answered)),
                (_FAILURES, sums["errors"] + sums["abandoned"]),
            ):
                yield (kind, node), total - sums[kind]
                sums[kind] = total


class LoadTotals:
    """Counters that only rise, whichever clients come and go."""

    def __init__(self) -> None:
        self.reporters: set[Reporter] = set()
        self._counted: _Amounts = defaultdict(float)
        self._has_report = False

    def add(self, reporter: Reporter, report: Report, nodes: Collection[str], now: float) -> None:
        self._has_report = True
        reporter.add(report, nodes, now)
        pending = reporter.pending
        while pending[0].start + pending[0].seconds <= now or pending[_MOST_REPORTS_PENDING:]:
            _add(self._counted, pending.pop(0).amounts, 1.0)

    def remove(self, reporter: Reporter) -> None:
        self.reporters.discard(reporter)
        for batch in reporter.pending:
            _add(self._counted, batch.amounts, 1.0)

    def read(self, weights_age: float, now: float) -> Loads | None:
        """Dropped requests count in the total, since they are demand too."""
        if not self._has_report:
            return None
        amounts: _Amounts = defaultdict(float, self._counted)
        still_open: Counter[str] = Counter()
        for reporter in self.reporters:
            still_open.update(reporter.open)
            for start, seconds, batch in reporter.pending:
                _add(amounts, batch, min((now - start) / seconds, 1.0))
        # Rounding, unlike cutting off, is not upset by the order in which the sums were made.
        counts = Counter({key: round(amount) for key, amount in amounts.items()})
        servers = {
            node: ServerReading(count, counts[_FAILURES, node], still_open[node], up=True)
            for (kind, node), count in counts.items()
            if kind == _REQUESTS
        }
        total = round(sum(amount for (kind, _), amount in amounts.items() if kind != _FAILURES))
        interval = max((reporter.interval for reporter in self.reporters), default=0.0)
        # One interval each: until the report, while it is counted, and until the next reading.
        lags = weights_age < 3 * interval
        return Loads(Reading(total, servers, counts[_ELSEWHERE], 0, lags=lags), interval)


def _add(totals: _Amounts, amounts: Mapping[tuple[str, str], float], share: float) -> None:
    for key, amount in amounts.items():
        totals[key] += share * amount
