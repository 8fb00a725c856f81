"""A simulated live cluster whose numbers, members and links change at random."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from random import Random
from typing import Any

from flowprice_agents.live.resident import Resident
from flowprice_agents.machine import Machine
from flowprice_lab.faults.director import CURES
from flowprice_lab.faults.plan import FAULTS, FaultPlan, NetworkRule
from flowprice_lab.faults.weather import Weather
from flowprice_lab.service import SimulatedService
from flowprice_lab.simulator import Simulator
from flowprice_lab.tester.live.traffic import TrafficWatch
from flowprice_protocol.base import Message
from flowprice_protocol.live import Answer, Change, Move
from flowprice_protocol.names import BROKER, NODE, SOURCE, VERIFIER, short_name
from flowprice_protocol.settings import Settings
from flowprice_solver.network import Network

DEADLINE = 4.0


class Churn:
    """``rates``, ``capacities`` and ``drained`` are the truth, kept apart from the cluster."""

    def __init__(self, random: Random, network: Network, ceiling: float) -> None:
        self.story: list[str] = []
        self.sent: Counter[str] = Counter()
        self.watch = TrafficWatch()
        self.rates = dict(zip(network.source_names, network.demand.rates.tolist(), strict=True))
        self.capacities = dict(
            zip(network.node_names, network.nodes.capacity.tolist(), strict=True)
        )
        self.drained: set[str] = set()
        self._random = random
        self._unanswered: list[Change] = []
        self._struck: set[str] = set()
        self._applying: set[tuple[Machine, int]] = set()
        latency = random.choice([0.0, 0.005, 0.03])
        rule = NetworkRule(
            latency=latency,
            jitter=random.choice([0.0, latency, 0.1]),
            loss=random.choice([0.0, 0.0, 0.03, 0.15]),
            duplicate=random.choice([0.0, 0.2]),
        )
        self._weather = Weather(FaultPlan(seed=random.getrandbits(32), network=[rule]), spare=None)
        self.counts, self.is_calm = self._weather.counts, False
        self.simulator = Simulator(self, on_send=self._on_send, on_step=self._on_step)
        workers = random.randint(1, 2) if random.random() < 0.2 else None
        sources = [] if workers else [f"{SOURCE}/{name}" for name in self.rates]
        self._steering = {agent for agent in sources if random.random() < 0.4}
        newcomers = [*sources, *(f"{NODE}/{name}" for name in self.capacities)]
        self._late = [agent for agent in newcomers if random.random() < 0.1]
        self.service = SimulatedService(
            self.simulator,
            network,
            Settings(deadline=DEADLINE),
            ceiling=ceiling,
            workers=workers,
            steering=self._steering,
            late=self._late,
        )
        self._tell(f"{rule!r}; steering {sorted(self._steering)}; late {self._late}")

    @property
    def is_whole(self) -> bool:
        """Whether every fault has healed, and every change has been accepted."""
        return not (self._struck or self._unanswered or self._late)

    def delays(self, sender: str, receiver: str) -> Sequence[float]:
        return [0.001] if self.is_calm else self._weather.delays(sender, receiver)

    def upset(self) -> None:
        """One random change or fault. A fault heals by itself."""
        self._random.choice([self._change_rate, self._change_node, self._strike, self._strike])()
        if self._random.random() < 0.3:
            self.admit_latecomers()

    def admit_latecomers(self) -> None:
        while self._late:
            self._tell(f"{self._late[-1]} joins")
            self.service.join(self._late.pop())

    def _change_rate(self) -> None:
        name = self._random.choice(list(self.rates))
        agent, profiles = f"{SOURCE}/{name}", self.service.profiles
        first = next(each.sources[name].rate for each in profiles.values() if name in each.sources)
        rate = first * self._random.choice([0.0, 0.3, 0.9, 1.0, 1.1, 2.0])
        if agent not in self._steering:
            self.rates[name] = rate
            self._request(agent, rate=rate)
        elif agent not in (*self._struck, *self._late):
            self.rates[name] = rate
            self._tell(f"{agent} measures {rate:g}")
            self.service.tell(agent, lambda source, now: source.measured(rate, now))

    def _change_node(self) -> None:
        name = self._random.choice(list(self.capacities))
        if self._random.random() < 0.5:
            self.drained ^= {name}
            self._request(f"{NODE}/{name}", drained=name in self.drained)
        else:
            self.capacities[name] *= self._random.choice([0.5, 0.9, 1.1, 2.0])
            self._request(f"{NODE}/{name}", capacity=self.capacities[name])

    def _request(self, target: str, **values: Any) -> None:
        self._tell(f"set {target} {values}")
        self._unanswered.append(self.service.request(target, **values))
        if len(self._unanswered) == 1:
            self._submit()

    def _submit(self) -> None:
        """In order, and again until it is accepted, as an operator would."""
        if self._unanswered:
            self.service.submit(self._unanswered[0])
            self.simulator.call_later(0.2, self._submit)

    def _strike(self) -> None:
        random = self._random
        target = random.choice([*self.service.profiles, VERIFIER, BROKER])
        if target in (*self._struck, *self._late):
            return
        fault = random.choice(FAULTS)
        lasts = random.choice([0.05, 1.0, 3 * DEADLINE]) * random.random()
        manner = random.choice(["", "leaving", "lost"]) if target in self.service.profiles else ""
        self._tell(f"{fault} {target} for {lasts:.2f} s {manner if fault == 'kill' else ''}")
        self._struck.add(target)
        self.counts[fault] += 1
        if (fault, manner) == ("kill", "leaving"):
            self.service.tell(target, lambda member, now: member.farewell(now))
        self.simulator.inject(fault, target)
        if (fault, manner) == ("kill", "lost"):
            self._lose_state(target)
        self.simulator.call_later(lasts, partial(self.simulator.inject, CURES[fault], target))
        self.simulator.call_later(lasts, partial(self._struck.remove, target))

    def _lose_state(self, agent: str) -> None:
        self.counts["state_lost"] += 1
        self.simulator.wipe(agent)
        if agent in self._steering:
            name = short_name(agent)
            self.rates[name] = self.service.profiles[agent].sources[name].rate

    def _on_send(self, message: Message) -> None:
        self.sent[message.kind] += 1
        if isinstance(message, Move):
            self.watch.ordered(message, self.service.steward.seats)
        elif isinstance(message, Answer) and not message.refusal:
            self._unanswered = [c for c in self._unanswered if c.request != message.request]

    def _on_step(self, source: Machine) -> None:
        if not (isinstance(source, Resident) and source.profile.sources):
            return
        agent, holding, names = source.name, source.holding, list(source.profile.sources)
        if agent in self._steering:
            if holding.pending and (source, holding.pending.number) not in self._applying:
                self._applying.add((source, holding.pending.number))
                delay = self._random.choice([0.0, 0.01, 0.5]) * self._random.random()
                self.simulator.call_later(delay, partial(self._steer, source, holding.pending))
        elif not holding.shares:
            self.watch.stopped(names)
        elif any(self.watch.shares.get(name) != holding.shares.get(name, {}) for name in names):
            self.watch.moved(agent, names, holding.moved, holding.shares)

    def _steer(self, source: Resident, move: Move) -> None:
        """The proxy has the weights a moment before its source knows."""
        if self.simulator.machine(source.name) is source and source.holding.pending is move:
            self.watch.moved(source.name, list(source.profile.sources), move.number, move.shares)
            self.simulator.call_later(0.01, partial(self._confirm, source, move))

    def _confirm(self, source: Resident, move: Move) -> None:
        if self.simulator.machine(source.name) is source:
            self.simulator.handle(source.name, partial(source.applied, move.number))

    def _tell(self, news: str) -> None:
        self.story.append(f"{self.simulator.now():9.3f} s  {news}")
