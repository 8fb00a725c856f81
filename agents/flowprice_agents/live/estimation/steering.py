"""A source's side of its proxy: which weights it should have, and what its counters mean."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowprice_agents.live.estimation.adherence import ELSEWHERE, Adherence, Tolerance
from flowprice_agents.live.estimation.breaker import Breaker, Counts, Peers
from flowprice_agents.live.estimation.bursts import Bursts
from flowprice_agents.live.estimation.rate import RateEstimator
from flowprice_agents.live.estimation.readings import Reading, Setup
from flowprice_agents.live.estimation.spill import Spill
from flowprice_agents.live.estimation.usage import RouteSums, counts_between
from flowprice_agents.roles.profiles import queues_from
from flowprice_protocol.live import WeightUpdate
from flowprice_protocol.names import NODE
from flowprice_protocol.observations import PoolHealth, ProxyStatus, RouteTraffic, Usage
from flowprice_protocol.profiles import SourceProfile, Station

SAMPLE_SECONDS = 0.1
_SHORTEST_PROBE_SECONDS, _PROBE_RATE, _LEAST_PROBE_SHARE = 0.005, 15.0, 0.02
_SHOWN_SECONDS = 10.0
# Least-connection rules leave the split when a queue builds, and all the more so while the
# capacities are not yet known.
_TAKING_TURNS, _REACTIVE, _LEARNING = Tolerance(0.02, 0), Tolerance(0.15, 3), Tolerance(0.2, 10)
_FULLEST_ROUTE = 0.98
_LONGEST_TEXT = 1000
_DOWN = "the proxy marks it down"


@dataclass(frozen=True)
class SteeringOptions:
    """Every ``interval`` the proxy's weights are checked, and a window of its counts ends."""

    measures: bool = False
    learns: bool = False
    interval: float = 1.0
    sheds: bool = False


class Target(NamedTuple):
    """What the proxy should be told. With no ``weights``, it keeps those that it has."""

    number: int
    weights: dict[str, float]
    standby: tuple[str, ...]
    addresses: dict[str, tuple[str, ...]]
    shed: float = 0.0


class Steering:
    """Set ``update`` and ``setup`` as they arrive, apply ``target``, and ``observe`` readings."""

    def __init__(
        self, agent: str, incarnation: str, source: SourceProfile, options: SteeringOptions
    ) -> None:
        self.update: WeightUpdate | None = None
        self.setup: Setup | None = None
        self.adherence = Adherence()
        self.rates = RateEstimator(source.rate)
        self._agent, self._incarnation = agent, incarnation
        self._routes, self._options = source.routes, options
        self._breakers: dict[str, Breaker] = {}
        self._spill, self._bursts = Spill(), Bursts()
        self._last: tuple[float, Reading] | None = None
        self._down: set[str] = set()
        self._pools: dict[str, PoolHealth] = {}
        self._planned_shares: dict[str, float] = {}
        self._shown: deque[tuple[float, dict[str, RouteSums]]] = deque()
        self._windows = 0
        self._start_window(-math.inf)

    @property
    def rate(self) -> float | None:
        """The source's, to plan for."""
        return self.rates.rate if self._bursts.rate is None else self._bursts.rate

    @property
    def status(self) -> ProxyStatus:
        setup, unavailable, nodes = self.setup, self._unavailable(), self._nodes
        return ProxyStatus(
            rule=setup.rule if setup else "",
            learns=self._options.learns,
            sheds=self._options.sheds,
            unavailable={node: unavailable[node][:_LONGEST_TEXT] for node in sorted(unavailable)},
            warnings=[warning[:_LONGEST_TEXT] for warning in setup.warnings] if setup else [],
            pools={n: each for n, each in self._pools.items() if n in nodes} or None,
        )

    @property
    def trouble(self) -> str | None:
        nodes = self._nodes - self._unavailable().keys()
        if nodes and nodes <= self._down:
            return "the proxy marks every node down"
        if nodes and nodes <= self._faults().keys():
            return "every node fails, so traffic is spread over them as planned"
        return self.adherence.trouble

    @property
    def pause(self) -> float:
        """Seconds until the next reading. A probe should end after its first request."""
        if not self._options.learns:
            return self._options.interval
        longest = min(SAMPLE_SECONDS, self._options.interval)
        if self._probed:
            return min(max(1 / max(self.rates.rate or 0.0, 1.0), _SHORTEST_PROBE_SECONDS), longest)
        return longest

    def target(self) -> Target:
        """A node that is unavailable loses its weight at once, before the next plan."""
        update = self.update
        if update is None:
            return Target(0, {}, (), {})
        suits_rule = update.weights and self.setup and update.rule == self.setup.rule
        planned = update.weights if suits_rule else _row(update)
        weights = self._usable(planned and (self._spilled or planned))
        if weights:
            # A proxy takes a moment to end a probe, and all that it sends meanwhile may fail.
            share = max(_PROBE_RATE / max(self.rates.rate or 0.0, _PROBE_RATE), _LEAST_PROBE_SHARE)
            weights = dict.fromkeys(self._probed, share * max(weights.values())) | weights
        standby = sorted(self._nodes - weights.keys() - self._left_out.keys())
        shed = max(1 - sum(_row(update).values()), 0.0) if self._options.sheds else 0.0
        return Target(update.number, weights, tuple(standby), update.members, shed)

    def observe(self, reading: Reading | None, now: float, *, is_steered: bool) -> list[Usage]:
        """Call it just after ``target`` is applied, or refused. Returns what to tell the nodes."""
        if reading is None:
            self._last, self._spill = None, Spill()
            self._shown.clear()
            return []
        last, self._last = self._last, (now, reading)
        self._down = {node for node, server in reading.servers.items() if not server.up}
        self._pools = {
            node: PoolHealth(healthy=server.healthy, down=list(server.down))
            for node, server in reading.servers.items()
            if server.healthy is not None
        }
        is_steered &= not reading.lags
        before, self._planned_shares = self._planned_shares, self._shares() if is_steered else {}
        if last is None:
            self._start_window(now)
            self.rates.observe(now, reading.requests)
        elif now > last[0] and (counts := counts_between(last[1], reading, now - last[0])):
            self._tally(counts, reading.elsewhere - last[1].elsewhere, before)
            self._count(counts, now)
        if now - self._window_start < self._options.interval - self.pause / 2:
            return []
        return self._end_window(reading, now)

    def traffic(self) -> dict[str, RouteTraffic] | None:
        """Means over the last few seconds, by node."""
        traffic = {}
        for node in sorted({node for _, sums in self._shown for node in sums}):
            windows = [sums[node] for _, sums in self._shown if node in sums]
            seconds = sum(each.seconds for each in windows)
            answers = sum(each.successes + each.failures for each in windows)
            has_delay = answers and self._options.learns
            traffic[node] = RouteTraffic(
                rate=sum(each.requests for each in windows) / seconds,
                failure_rate=sum(each.failures for each in windows) / seconds,
                delay=sum(each.open for each in windows) / answers if has_delay else None,
            )
        return traffic or None

    @property
    def _nodes(self) -> set[str]:
        """All that the controller would let this source use."""
        return {*_row(self.update), *self.update.standby} if self.update else set()

    @property
    def _left_out(self) -> dict[str, str]:
        return self.setup.left_out if self.setup else {}

    @property
    def _probed(self) -> list[str]:
        """A breaker's probe never ends if its server is gone, so only usable nodes count."""
        usable = self._nodes - self._left_out.keys() - self._down
        return [node for node, each in self._breakers.items() if each.is_probing and node in usable]

    @property
    def _spilled(self) -> dict[str, float]:
        """A newer update may have withdrawn a node."""
        return {node: w for node, w in self._spill.weights.items() if node in self._nodes}

    def _faults(self) -> dict[str, str]:
        return {node: each.fault for node, each in self._breakers.items() if each.fault}

    def _unavailable(self) -> dict[str, str]:
        """If that would leave no node, those that fail are still used, and then those down."""
        reasons = self._left_out
        for more in dict.fromkeys(self._down, _DOWN), self._faults():
            if self._nodes - reasons.keys() - more.keys():
                reasons = more | reasons
        return {node: reason for node, reason in reasons.items() if node in self._nodes}

    def _usable(self, weights: Mapping[str, float]) -> dict[str, float]:
        unavailable = self._unavailable()
        kept = {node: w for node, w in weights.items() if w > 0 and node not in unavailable}
        others = sorted(self._nodes - unavailable.keys()) if weights else ()
        return kept or dict.fromkeys(others, 1.0)

    def _shares(self) -> dict[str, float]:
        """Empty while a probe or a burst takes traffic off the plan."""
        if self.update is None or self._probed or self._spill.weights:
            return {}
        shares = self._usable(_row(self.update))
        return {node: share / sum(shares.values()) for node, share in shares.items()}

    def _tally(self, counts: dict[str, Counts], elsewhere: int, before: dict[str, float]) -> None:
        """The moment at which new weights took hold is not known, so those counts are skipped."""
        if before and before == self._planned_shares:
            got = Counter({ELSEWHERE: elsewhere} | {n: each.requests for n, each in counts.items()})
            self._got += got
            for node, share in before.items():
                self._planned[node] += share * got.total()

    def _count(self, counts: dict[str, Counts], now: float) -> None:
        if self._options.learns:
            for node in counts.keys() - self._breakers.keys():
                self._breakers[node] = Breaker(self._routes.get(node, Station()).latency)
            peers, rate = _peers(self._breakers), self.rates.rate or 0.0
            for node, each in counts.items():
                counts[node] = self._breakers[node].observe(each, peers[node], rate, now)
            if self.update and self.setup:
                usable = self._nodes - self._unavailable().keys()
                routes = {n: each for n, each in (self.update.routes or {}).items() if n in usable}
                self._spill.observe(routes, counts, self.setup.rule)
        for node, each in counts.items():
            self._sums[node].add(each)

    def _start_window(self, now: float) -> None:
        self._window_start = now
        self._sums: dict[str, RouteSums] = defaultdict(RouteSums)
        self._got: Counter[str] = Counter()
        self._planned: dict[str, float] = defaultdict(float)

    def _end_window(self, reading: Reading, now: float) -> list[Usage]:
        sums = dict(self._sums)
        self.rates.observe(now, reading.requests)
        reactive = _LEARNING if self._options.learns else _REACTIVE
        tolerance = _TAKING_TURNS if self._takes_turns else reactive
        self.adherence.observe(self._got, self._planned, tolerance, now)
        self._start_window(now)
        self._shown.append((now, sums))
        while self._shown[0][0] <= now - max(_SHOWN_SECONDS, self._options.interval):
            self._shown.popleft()
        self._windows += 1
        total = sum(each.requests for each in sums.values())
        reported = {n: x for n, x in sums.items() if self._options.learns and x.seconds >= 1e-3}
        if reported:
            self._bursts.observe(total, max(each.seconds for each in reported.values()), now)
        return [self._usage(node, each, total) for node, each in reported.items()]

    @property
    def _takes_turns(self) -> bool:
        return self.setup is None or self.setup.rule == "roundrobin"

    def _usage(self, node: str, sums: RouteSums, total: int) -> Usage:
        if self._breakers[node].fault or node in self._down:
            # Its requests say nothing of its capacity. Silence would mean a missing source.
            sums = RouteSums(sums.seconds, sums.samples)
        route = self._routes.get(node, Station())
        queue = queues_from([route], (1,))
        load = np.minimum(sums.requests / sums.seconds, _FULLEST_ROUTE * queue.capacity)
        size = len((self.update.pools or {}).get(node, ())) if self.update else 0
        return Usage(
            run="",
            round=0,
            sender=self._agent,
            to=f"{NODE}/{node}",
            window=f"{self._incarnation}.{self._windows}",
            seconds=sums.seconds,
            samples=sums.samples,
            completed=sums.successes,
            failed=sums.failures,
            sent=sums.requests,
            bursty=self._bursts.rate is not None,
            open=sums.open / sums.seconds,
            open_squared=sums.open_squared / sums.seconds,
            share=sums.requests / max(total, 1),
            takes_turns=self._takes_turns,
            latency=route.latency,
            queueing=min(max(queue.delay(load).item() - route.latency, 0.0), 1e7),
            healthy=self._pools[node].healthy if node in self._pools else size or None,
        )


def _row(update: WeightUpdate) -> dict[str, float]:
    """An agent that steers a proxy hosts one source."""
    return next(iter(update.shares.values()), {})


def _peers(breakers: Mapping[str, Breaker]) -> dict[str, Peers]:
    sums = {
        node: np.array([each.successes, each.failures, each.waited]) * (each.fault is None)
        for node, each in breakers.items()
    }
    waiting = {node for node, each in breakers.items() if each.is_waiting and not each.fault}
    answering = {node for node, each in breakers.items() if each.is_answering}
    total, peers = sum(sums.values()), {}
    for node, own in sums.items():
        successes, failures, waited = (total - own).tolist()
        delay = waited / successes if successes >= 1 else None
        all_wait = bool(waiting - {node}) and not answering - {node}
        peers[node] = Peers(failures / max(successes + failures, 1.0), delay, all_wait)
    return peers
