"""A node's capacity, from the requests that its sources' proxies keep open on it.

By Little's law, open requests over completions give the mean delay. Less the routes' part, that
is the time in the node, and the capacity is the one at which the node's declared model takes so
long at that load. For M/M/1 it is the load plus one over that time.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from flowprice_agents.live.estimation.bursts import BURST_SECONDS
from flowprice_agents.live.estimation.latency import fit_latencies
from flowprice_agents.live.estimation.windows import Window, WindowCollector
from flowprice_agents.roles.profiles import queues_from
from flowprice_protocol.observations import Estimate, Usage
from flowprice_protocol.profiles import NodeProfile
from flowprice_solver.arrays import Floats

_WINDOWS_KEPT, _WINDOWS_FOR_LATENCY, _WINDOWS_STORED = 256, 64, 8
_LEAST_REQUESTS = 10
_BACKLOG, _LONG_STRETCH = 20, 8
# A queue this short is lost in the noise of the requests on the routes.
_LIGHTEST_LOAD = 0.4
_LONGEST_FALL, _LONGEST_RISE = 0.5, 1.3
# Standard errors: to find a change, to undo a rise, and to refine the estimate with more data.
_CHANGE, _UNDO, _REFINE = 3.5, 2.0, 1.0
_UNDO_SECONDS = 30.0
# A new estimate costs a plan, so it must change the spare capacity by this share, and must also
# change the utilization or the delay by this much.
_LEAST_CHANGE, _LEAST_UTILIZATION, _LEAST_SECONDS = 0.15, 0.02, 0.001
_CAUTION_STEP, _MOST_CAUTION, _CAUTION_SECONDS = 1.3, 3.0, 300.0
_IDLE_SECONDS = 15.0
_USUAL_QUEUES = 2.0
_LONGEST_PRIOR_QUEUE, _PRIOR_SAMPLES = 6.0, 3


class _Fit(NamedTuple):
    """Over the latest ``windows``. ``surprise`` is in standard errors from the estimate."""

    windows: int
    seconds: float
    load: float
    capacity: float
    surprise: float


class _Step(NamedTuple):
    time: float
    before: float


class NodeEstimator:
    """``estimate`` changes only on evidence, and by bounded steps. It is None until then.

    The estimate rests on all windows since the last change in the node. Each reversal of a step
    makes the next need more evidence, so a node that is noisier than its model does not flap.
    """

    def __init__(self, node: NodeProfile, estimate: Estimate | None) -> None:
        self.estimate = estimate
        self._node, self._model = node, queues_from([node], (1,)).model_at(0)
        self._collector = WindowCollector()
        self._windows: deque[Window] = deque(maxlen=_WINDOWS_KEPT)
        self._steady = 0  # Windows since the last change.
        # A stored estimate rests on more than the first windows after a restart.
        self._refined_at = _WINDOWS_STORED if estimate else 0
        self._steps = deque([_Step(-math.inf, self._capacity)], maxlen=_WINDOWS_KEPT)
        self._caution = 1.0
        self._idle = 0.0
        self._backlogged = 0  # Windows in a row.
        self._in_bursts = False

    def observe(self, usage: Usage, now: float) -> None:
        window = self._collector.add(usage, now)
        if window is None:
            return
        seconds = min(each.seconds for each in window.values())
        self._caution = 1 + (self._caution - 1) * math.exp(-seconds / _CAUTION_SECONDS)
        self._follow_sources(window)
        self._watch_bursts(window, now)
        if self._is_misleading(window):
            return
        self._windows.append(window)
        self._steady = min(self._steady + 1, len(self._windows))
        if not any(each.completed for each in window.values()):
            self._relax(seconds)  # A node that hangs is for its sources' breakers.
            return
        self._idle = 0.0
        if not self._in_bursts:
            self._update_latencies()
        self._update_capacity(now)

    @property
    def _capacity(self) -> float:
        return self.estimate.capacity if self.estimate else self._node.capacity

    @property
    def _step(self) -> _Step:
        return self._steps[-1]

    @property
    def _latencies(self) -> dict[str, float]:
        return self.estimate.latencies if self.estimate else {}

    def _announce(self, capacity: float, latencies: dict[str, float]) -> None:
        self.estimate = Estimate(
            capacity=_storable(capacity),
            sources=list(self._windows[-1]),
            latencies={name: min(latency, 1e7) for name, latency in latencies.items()},
        )

    def _follow_sources(self, window: Window) -> None:
        """The load of a source that is not heard comes off the capacity, as its proxy goes on."""
        before = self._windows[-1] if self._windows else window
        if before.keys() == window.keys():
            return
        self._windows.clear()
        self._steady = self._refined_at = 0
        if self.estimate:
            counted = set(self.estimate.sources)
            joined = _load({name: window[name] for name in window.keys() - counted})
            missing = _load({name: before[name] for name in before.keys() - window.keys()})
            capacity = max(self._capacity + joined - missing, _LONGEST_FALL**4 * self._capacity)
            self.estimate = self.estimate.model_copy(
                update={"capacity": _storable(capacity), "sources": list(window)}
            )

    def _watch_bursts(self, window: Window, now: float) -> None:
        """The first burst was taken for a change of the node, before it was known for one."""
        before, self._in_bursts = self._in_bursts, any(usage.bursty for usage in window.values())
        if before or not self._in_bursts:
            return
        self._windows = deque([window], maxlen=_WINDOWS_KEPT)
        self._steady = self._refined_at = 0
        if steps := [step for step in self._steps if now - step.time < BURST_SECONDS]:
            self._announce(steps[0].before, self._latencies)

    def _is_misleading(self, window: Window) -> bool:
        """A burst's queue says nothing of capacity, but what a node serves in a long one does."""
        seconds, *_, in_node, _ = self._sums(window)
        swing = sum(math.sqrt(max(x.open_squared - x.open**2, 0.0)) for x in window.values())
        is_backlogged = in_node / seconds - 2 * swing > _BACKLOG + self._node.servers
        self._backlogged = self._backlogged + 1 if is_backlogged else 0
        return self._in_bursts and self._backlogged < 2

    def _relax(self, seconds: float) -> None:
        """A node that is thought too slow to be used gives no data, so it is tried again."""
        self._idle += seconds
        if self._idle < _IDLE_SECONDS * self._caution or self.estimate is None:
            return
        self._idle, self._steady, self._refined_at = 0.0, 0, 0
        window = self._windows[-1]
        self._windows = deque([window], maxlen=_WINDOWS_KEPT)
        kept = {n: x for n, x in self._latencies.items() if n in window and x < window[n].latency}
        risen = min(_LONGEST_RISE * self._capacity, self._node.capacity)
        self._announce(max(self._capacity, risen), kept)

    def _update_latencies(self) -> None:
        latencies = fit_latencies(
            list(self._windows)[-_WINDOWS_FOR_LATENCY:], self._node, self._latencies
        )
        if latencies != self._latencies:
            self._announce(self._capacity, latencies)
            self._refined_at = 0

    def _update_capacity(self, now: float) -> None:
        fits = self._fits()
        if not fits:
            return
        present, whole = self._capacity, fits[-1]

        worst, age = max(fits, key=lambda fit: fit.surprise), now - self._step.time
        may_undo = self._step.before < present and age < _UNDO_SECONDS
        since_rise = [fit for fit in fits if may_undo and fit.seconds <= age][-1:]
        if worst.surprise > _CHANGE * self._caution and self._matters(worst):
            self._steady = worst.windows
            self._move(worst, now)
        elif any(f.capacity < self._step.before and f.surprise > _UNDO for f in since_rise):
            # The traffic that the rise drew made the node slower than even the old estimate said.
            self._steady = since_rise[0].windows
            self._move(since_rise[0]._replace(capacity=self._step.before), now)
        elif (
            self._steady >= 2 * self._refined_at
            and whole.surprise > _REFINE * self._caution
            and self._matters(whole)
        ):
            self._move(whole, now)

    def _matters(self, fit: _Fit) -> bool:
        low, high = sorted((fit.capacity, self._capacity))
        if low <= fit.load:
            return high - low > _LEAST_UTILIZATION * high
        slow, quick = 1 / (low - fit.load), 1 / (high - fit.load)
        return 1 - quick / slow > _LEAST_CHANGE and (
            fit.load / low - fit.load / high > _LEAST_UTILIZATION
            or (slow - quick > _LEAST_SECONDS and high - low > _LEAST_UTILIZATION * high)
        )

    def _move(self, fit: _Fit, now: float) -> None:
        present = self._capacity
        # What the node has served is no guess, so a rise that far is not limited.
        highest = _LONGEST_RISE * max(present, fit.load)
        highest = min(highest, max(present, self._node.capacity, fit.load / _LIGHTEST_LOAD))
        capacity = min(max(fit.capacity, _LONGEST_FALL * present), highest)
        if capacity < fit.capacity and not self._matters(fit._replace(capacity=capacity)):
            return
        is_reversal = (capacity - present) * (present - self._step.before) < 0
        if is_reversal and now - self._step.time < _UNDO_SECONDS:
            self._caution = min(_CAUTION_STEP * self._caution, _MOST_CAUTION)
        self._steps.append(_Step(now, present))
        self._refined_at = self._steady if capacity == fit.capacity else 0
        self._announce(capacity, self._latencies)

    def _fits(self) -> list[_Fit]:
        """For the latest 1, 2, 4, ... windows, and last for all since the last change."""
        recent = list(self._windows)[-self._steady :][::-1]
        sums = np.cumsum([self._sums(window) for window in recent], axis=0)
        sizes = np.array([*(2**k for k in range((len(recent) - 1).bit_length())), len(recent)])
        # Sources' windows are not aligned, which under bursts only a longer stretch evens out.
        # And under a lasting backlog, every chance dip in a short one would be a surprise.
        least = _LONG_STRETCH if self._in_bursts else min(self._backlogged // 2, _LONG_STRETCH)
        sizes = sizes[(sums[sizes - 1, 2] >= _LEAST_REQUESTS) & (sizes >= least)]
        elapsed, samples, completed, met, in_node, on_routes = sums[sizes - 1].T
        # The load that the mean request met. Idle spells say nothing, and must not dilute it.
        load = np.maximum(met / completed, completed / elapsed)
        seconds = completed / load
        samples *= seconds / elapsed
        spare = np.maximum(self._capacity - load, 0.0)
        expected = load / np.maximum(spare, 1e-6 * load)
        # No reading may have found a request in a quick node. One is the least that can be seen.
        queue = np.maximum(in_node / seconds, 1 / samples)
        # A busy node is often empty for a moment, so a short queue counts only as it lasts.
        prior = np.minimum(expected, _LONGEST_PRIOR_QUEUE)
        memory = (1 + prior) ** 2 / self._capacity + _PRIOR_SAMPLES * seconds / samples
        queue += np.maximum(prior - queue, 0.0) * memory / (memory + seconds)
        capacity = self._capacity_for(load, queue / load)
        sampling = (1 + on_routes / seconds / expected) / (samples * expected)
        variance = self._capacity / seconds + spare**2 * (1 / completed + sampling)
        errors = np.sqrt(variance + load / seconds) / self._capacity
        # A long queue is unlikely in itself, even if it has stopped growing.
        usual = _USUAL_QUEUES * (expected + self._node.servers + np.sqrt(on_routes / seconds))
        room = np.maximum(self._capacity / (load + _UNDO * np.sqrt(load / seconds)), 1.0)
        unlikely = 2 * np.maximum(queue - usual, 0.0) * np.log(room)
        surprise = np.sqrt((np.log(capacity / self._capacity) / errors) ** 2 + unlikely)
        columns = (sizes, elapsed, load, capacity, surprise)
        return list(map(_Fit, *(column.tolist() for column in columns)))

    def _sums(self, window: Window) -> tuple[float, ...]:
        """Seconds, samples, completions, the loads they met, and time in the node and on routes."""
        seconds = min(each.seconds for each in window.values())
        samples = min(each.samples for each in window.values())
        latencies, open_requests, on_routes = self._latencies, 0.0, 0.0
        for source, usage in window.items():
            latency = latencies.get(source, usage.latency) + usage.queueing + self._node.latency
            open_requests += usage.open
            # While a flow changes, what is under way lies between what began and what ended.
            begun = usage.completed if usage.sent is None else max(usage.sent - usage.failed, 0)
            on_routes += latency * (begun + usage.completed) / 2 / usage.seconds
        in_node = open_requests - on_routes
        completed = _load(window) * seconds
        met = completed * (completed - 1) / seconds
        return seconds, samples, completed, met, in_node * seconds, on_routes * seconds

    def _capacity_for(self, load: Floats, delay: Floats) -> Floats:
        """Bisection on the logarithm of the spare capacity."""
        low, high = np.log(1e-3 / delay), np.log(1e6 / delay)
        for _ in range(20):
            middle = (low + high) / 2
            is_slow = self._model.delay(load, load + np.exp(middle))[0] > delay
            low, high = np.where(is_slow, middle, low), np.where(is_slow, high, middle)
        capacity: Floats = load + np.exp(high)
        return capacity


def _storable(capacity: float) -> float:
    return min(max(capacity, 1e-30), 1e30)


def _load(window: Window) -> float:
    return sum(each.completed / each.seconds for each in window.values())
