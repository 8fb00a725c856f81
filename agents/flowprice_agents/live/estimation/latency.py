"""Telling a route's fixed latency from the time spent queueing at its node.

Both keep requests open, but they differ in spread. The requests on a route with fixed latency
vary no more than a Poisson count, while a queue's length varies by about as much as its mean. And
all routes to a node share its queue, so a difference between them is one of latency. Nor can a
latency be longer than the whole delay ever is. A declared latency stands unless the data contradict
it in one of these ways.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from flowprice_agents.live.estimation.windows import Window
from flowprice_protocol.observations import Usage
from flowprice_protocol.profiles import NodeProfile

_LEAST_SECONDS, _LEAST_REQUESTS, _LEAST_SAMPLES = 6.0, 50, 10
_BELOW_SHORTEST = 0.5
_MOST_FAILURES, _LEAST_USE = 0.02, 0.9
# A queue is at most this many times its spread; more after a short look, which sees less spread.
_SPREADS, _SPREADS_PER_ROOT_SECOND, _REACTIVE = 1.25, 4.0, 1.5
_LEAST_QUEUE, _LEAST_OPEN, _POISSONS = 0.5, 1.0, 1.5
_LEAST_DIFFERENCE, _LEAST_SECONDS_APART = 0.3, 0.002
_SIGMAS = 4.0


class _Route(NamedTuple):
    """``delay`` is all that is not the route's own queue or the node's declared latency.

    ``shortest`` is the least that it surely was for a while, so no latency is longer.
    """

    declared: float
    load: float
    delay: float
    error: float
    spread: float
    shortest: float


def fit_latencies(
    windows: Sequence[Window], node: NodeProfile, known: Mapping[str, float]
) -> dict[str, float]:
    """By source, the latencies that are not as declared. ``known`` are those found before."""
    seconds = sum(min(usage.seconds for usage in window.values()) for window in windows)
    routes = {name: route for name in windows[-1] if (route := _route(windows, name, node))}
    if seconds < _LEAST_SECONDS or not routes:
        return dict(known)
    load, spread = (sum(getattr(r, part) for r in routes.values()) for part in ("load", "spread"))
    spreads = _SPREADS + _SPREADS_PER_ROOT_SECOND / math.sqrt(seconds)
    if not all(usage.takes_turns for usage in windows[-1].values()):
        spreads *= _REACTIVE  # Such a rule evens the queues out.
    longest = (spreads * spread + _LEAST_QUEUE + node.servers - 1) / load
    # A backlog varies little for its length, but more than latency can. It hides any rise.
    is_calm = spread**2 <= _POISSONS * sum(r.load * r.delay for r in routes.values())
    shortest = min(spread / spreads**2 / load, min(r.delay for r in routes.values()) / 2)
    # Of routes that disagree, the one that implies the shortest queue is believed.
    implied = min(routes.values(), key=lambda r: r.delay - r.declared + _SIGMAS * r.error)
    queueing = min(max(implied.delay - implied.declared, shortest), longest)
    latencies = dict(known)
    for name, route in routes.items():
        found = max(route.delay - queueing, 0.0)
        margin = max(_LEAST_DIFFERENCE * queueing + _SIGMAS * route.error, _LEAST_SECONDS_APART)
        present = known.get(name, route.declared)
        if present > route.shortest + _LEAST_SECONDS_APART:
            latencies[name] = min(found, _BELOW_SHORTEST * route.shortest)
            continue
        found = min(found, route.shortest)
        is_hidden = not is_calm or (found - route.declared) * route.load < _LEAST_OPEN
        if abs(found - present) <= margin or (found > max(present, route.declared) and is_hidden):
            continue
        latencies[name] = found
        if abs(found - route.declared) <= margin / 2 and route.declared <= route.shortest:
            del latencies[name]
    return latencies


def _route(windows: Sequence[Window], source: str, node: NodeProfile) -> _Route | None:
    """None if it has too few answers, or so many failures that its queue may be cut short."""
    usages = [window[source] for window in windows if source in window]
    completed = sum(each.completed for each in usages)
    if completed < _LEAST_REQUESTS or sum(u.failed for u in usages) > _MOST_FAILURES * completed:
        return None
    # Routes that were used at different times did not meet the same queue.
    if sum(each.completed > 0 for each in usages) < _LEAST_USE * len(windows):
        return None
    seconds = sum(each.seconds for each in usages)
    mean = sum(each.open * each.seconds for each in usages) / seconds
    load = completed / seconds
    # Around what each window's own load explains, since new weights move that too.
    explained = ((each, mean / load * each.completed / each.seconds) for each in usages)
    squares = (u.seconds * (u.open_squared - 2 * u.open * fit + fit**2) for u, fit in explained)
    variance = sum(squares) / seconds
    # Taking turns makes a route's arrivals smoother than Poisson, by the route's share.
    on_the_way = mean * sum(each.share * each.seconds for each in usages) / seconds
    queueing = sum(each.queueing * each.completed for each in usages) / completed
    return _Route(
        declared=usages[-1].latency,
        load=load,
        delay=mean / load - queueing - node.latency,
        error=math.sqrt(max(variance, 0.0) / sum(each.samples for each in usages)) / load,
        spread=math.sqrt(max(variance - on_the_way, 0.0)),
        shortest=max(_shortest_delay(usages) - node.latency, 0.0),
    )


def _shortest_delay(usages: Sequence[Usage]) -> float:
    """The least of the mean delays of short stretches, each raised by its error."""
    shortest, completed, waited, seconds, samples = math.inf, 0.0, 0.0, 0.0, 0
    for each in usages:
        completed, waited = completed + each.completed, waited + each.open * each.seconds
        seconds, samples = seconds + each.seconds, samples + each.samples
        if completed >= _LEAST_REQUESTS and samples >= _LEAST_SAMPLES:
            found = waited / seconds * samples  # Requests that the readings found open.
            most = (found + _SIGMAS * math.sqrt(found + 1)) / samples
            shortest = min(shortest, most * seconds / completed)
            completed, waited, seconds, samples = 0.0, 0.0, 0.0, 0
    return shortest
