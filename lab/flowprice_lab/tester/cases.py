"""All that one seed decides: a network, its settings and what goes wrong."""

from dataclasses import dataclass, replace
from random import Random
from typing import Literal, NamedTuple

from flowprice_agents.cast import Cast, cast_of
from flowprice_lab.families import FAMILIES, generate
from flowprice_lab.faults.plan import FAULTS, FaultEvent, FaultPlan, NetworkRule
from flowprice_protocol.names import BROKER, COORDINATOR, VERIFIER
from flowprice_protocol.settings import Method, Settings
from flowprice_solver.headroom import max_headroom_split
from flowprice_solver.network import Network

# Far beyond the longest fault that heals, so that a member is never given up for bad luck.
DEADLINE = 60.0

Disk = Literal["kept", "lost", "stale"]


class Crash(NamedTuple):
    """A kill in the middle of an event, ``after`` so many states were stored or messages sent.

    The agent that stored or sent the last one dies, and finds its ``disk`` when it is back.
    """

    moment: Literal["stored", "sent"]
    after: int
    lasts: float
    disk: Disk


@dataclass(frozen=True, eq=False)
class Stage:
    """A scenario, cut into agents."""

    family: str
    network: Network
    settings: Settings
    troupe: Cast

    def __str__(self) -> str:
        sources, nodes = self.network.demand.reachable.shape
        return (
            f"{self.settings.method} on a {self.family} network of {sources} x {nodes}, "
            f"sources in {len(self.troupe.sources)} agents"
        )


class Ordeal(NamedTuple):
    """``spare`` is the agent whose links the plan's network rules leave alone."""

    plan: FaultPlan
    crashes: tuple[Crash, ...] = ()
    spare: str | None = VERIFIER


class Extent(NamedTuple):
    """How long the clean run was, so that faults can be aimed within it."""

    rounds: int
    stored: int
    sent: int


def draw_stage(random: Random) -> Stage:
    """Small and mostly short: bugs of a protocol need many schedules, not many agents."""
    family = random.choice(list(FAMILIES))
    sources, nodes = random.choice([(1, 1), (1, 2), (2, 1), (2, 2), (2, 2), (3, 2)])
    if random.random() < 0.1:
        sources, nodes = random.randint(2, 8), random.randint(2, 4)
    load = random.choice([0.1, 0.3, 0.5, 0.8, 0.95, 0.99])
    network = generate(sources, nodes, load, family, random.getrandbits(32))
    if sources > 1 and random.random() < 0.1:
        rates = network.demand.rates.copy()
        rates[random.randrange(sources)] = 0.0
        network = replace(network, demand=replace(network.demand, rates=rates))
    start = max_headroom_split(network) if random.random() < 0.5 else None
    method: Method = "newton" if start is None else "algorithm1"
    runs_on = random.random() < (0.35 if method == "newton" else 0.06)
    settings = Settings(
        method=method,
        gap=random.choice([1e-9, 1e-4]) if method == "newton" else 1e-3,
        tolerance=0.01,
        max_rounds=30 if runs_on else random.randint(1, 4),
        eta=random.choice([0.25, 0.5, 1.0]),
        deadline=DEADLINE,
        pace=random.choice([0.0, 0.0, 0.0, 0.2]),
    )
    workers = random.randint(1, min(sources, 3)) if sources > 4 or random.random() < 0.2 else None
    return Stage(family, network, settings, cast_of(network, workers, start))


def draw_ordeal(random: Random, troupe: Cast, extent: Extent) -> Ordeal:
    """Each kind of fault is left out of some runs, so that it cannot mask the others."""
    agents = [COORDINATOR, *troupe.roster.sources, *troupe.roster.nodes]
    rules = [_rule(random, [])] if random.random() < 0.8 else []
    if random.random() < 0.3:
        rules.append(_rule(random, [random.choice(agents)]))
    targets = [*agents, COORDINATOR, BROKER, BROKER]
    events = [
        _event(random, targets, extent, _outage(random))
        for _ in range(random.choice([0, 1, 2, 3, 6]))
    ]
    if random.random() < 0.08:
        events.append(_event(random, targets, extent, None))
    crashes = tuple(_crash(random, extent) for _ in range(random.choice([0, 0, 1, 2, 4])))
    plan = FaultPlan(seed=random.getrandbits(32), network=rules, events=events)
    return Ordeal(plan, crashes, random.choice([VERIFIER, None]))


def _rule(random: Random, agents: list[str]) -> NetworkRule:
    latency = random.choice([0.0, 0.001, 0.02, 0.2])
    return NetworkRule(
        latency=latency,
        jitter=random.choice([0.0, latency / 2, latency, 0.3]),
        loss=random.choice([0.0, 0.02, 0.1] if agents else [0.0, 0.02, 0.1, 0.15, 0.25]),
        duplicate=random.choice([0.0, 0.1, 0.5]),
        agents=agents,
    )


def _outage(random: Random) -> float:
    return random.choice([0.0, 0.01, 0.3, 3.0]) * random.random()


def _event(random: Random, targets: list[str], extent: Extent, lasts: float | None) -> FaultEvent:
    by_round = random.random() < 0.6
    when = {"round": random.randint(0, extent.rounds)} if by_round else {"at": _outage(random)}
    struck = list(dict.fromkeys(random.sample(targets, random.choice([1, 1, 1, 2, 4]))))
    return FaultEvent.model_validate({**when, random.choice(FAULTS): struck, "for": lasts})


def _crash(random: Random, extent: Extent) -> Crash:
    disks: list[Disk] = ["kept", "kept", "kept", "lost", "stale"]
    lasts, disk = _outage(random), random.choice(disks)
    if random.random() < 0.5:
        return Crash("stored", random.randint(1, extent.stored), lasts, disk)
    return Crash("sent", random.randint(1, extent.sent), lasts, disk)
