"""Latency, jitter, loss and duplication, drawn for each delivery."""

import random
from collections import Counter

from flowprice_lab.faults.plan import FaultPlan
from flowprice_protocol.names import VERIFIER


class Weather:
    """Every rule that matches applies: delays add up, and each has its own chance to lose.

    Each link has its own random stream, so one link's traffic does not shift another's luck. The
    verifier only watches a run, and is spared unless ``spare`` says otherwise.
    """

    def __init__(self, plan: FaultPlan, *, spare: str | None = VERIFIER) -> None:
        self.counts: Counter[str] = Counter()
        self._seed, self._spare = plan.seed, spare
        self._rules = [(rule, frozenset(rule.agents)) for rule in plan.network]
        self._streams: dict[tuple[str, str], random.Random] = {}

    def delays(self, sender: str, receiver: str) -> list[float]:
        link = (sender, receiver)
        rules = [rule for rule, agents in self._rules if not agents or not agents.isdisjoint(link)]
        if not rules or self._spare in link:
            return [0.0]
        if link not in self._streams:
            self._streams[link] = random.Random(repr((self._seed, link)))
        stream = self._streams[link]
        if any(stream.random() < rule.loss for rule in rules):
            self.counts["dropped"] += 1
            return []
        copies = 1 + any(stream.random() < rule.duplicate for rule in rules)
        delays = [
            max(0.0, sum(rule.latency + stream.uniform(-1, 1) * rule.jitter for rule in rules))
            for _ in range(copies)
        ]
        self.counts["duplicated"] += copies - 1
        self.counts["delayed"] += any(delays)
        return delays
