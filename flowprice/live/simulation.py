"""A live cluster's own agents, steering simulated proxies and queues on virtual time."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from flowprice.cluster.options import DEFAULT_CEILING
from flowprice.live.observed import ObservedStatus
from flowprice.live.status import StatusReporter, check_plan
from flowprice.proxies.weights import weights_for
from flowprice.queueing import rules, simulator
from flowprice.queueing.simulator import Ended
from flowprice.verifier.result import LiveResult
from flowprice_agents.core.machine import NetworkModel
from flowprice_agents.live.agent import LiveAgent
from flowprice_agents.live.estimation.readings import Reading, Rule, ServerReading, Setup
from flowprice_agents.live.estimation.steering import SteeringOptions
from flowprice_agents.sim.live import SimulatedLiveCluster
from flowprice_agents.sim.simulator import Simulator
from flowprice_protocol.names import SOURCE
from flowprice_protocol.settings import ASYNC, MethodName, Settings
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

_SIMULATED: dict[Rule, rules.Rule] = {
    "roundrobin": rules.Rule.HAPROXY_ROUNDROBIN,
    "leastconn": rules.Rule.HAPROXY_LEASTCONN,
    "least_request": rules.Rule.ENVOY_LEAST_REQUEST,
}
_MAX_WEIGHT = 256
_DEADLINE = 5.0


class SteeredSimulation:
    """The agents are given the ``declared`` network, and the ``queues`` are the ``true`` one's.

    Every proxy starts with equal weights. A source that is not declared keeps those.
    Between calls of ``run``, change ``queues``, mark routes ``down``, or inject faults into
    ``cluster.simulator``.
    """

    def __init__(
        self,
        declared: Network,
        true: Network,
        rule: Rule,
        options: SteeringOptions,
        *,
        method: MethodName = "newton",
        seed: int | Sequence[int] = 0,
        schedule: Floats | None = None,
        network_faults: NetworkModel | None = None,
    ) -> None:
        self.queues = simulator.Simulator(
            true,
            _SIMULATED[rule],
            true.demand.reachable.astype(float),
            seed=seed,
            compiled=False,
            schedule=schedule,
        )
        self.down: set[tuple[str, str]] = set()
        """The sources and nodes whose routes a health check has marked down."""
        self._true, self._rule, self._clock = true, rule, Simulator(network_faults)
        self._method = method
        self._ended: list[Ended] = []
        self._applied: dict[str, dict[str, float]] = {}
        self._counts_from = np.zeros((2, *true.demand.reachable.shape), int)
        agents = {f"{SOURCE}/{name}": name for name in declared.source_names}
        self.cluster = SimulatedLiveCluster(
            self._clock,
            declared,
            Settings(method=method, deadline=_DEADLINE, cost_weight=declared.cost_weight),
            ceiling=DEFAULT_CEILING,
            check_plan=check_plan,
            steering=dict.fromkeys(agents, options),
        )
        for number, agent in enumerate(agents):
            start = options.interval * number / len(agents)  # Real sources are not in step either.
            self._clock.call_later(start, partial(self._steer, agent, agents[agent]))

    def run(self, seconds: float) -> Ended:
        """Returns the jobs that ended in that time."""
        self._clock.run(seconds=seconds)
        self._advance()
        ended, self._ended = self._ended, []
        return Ended._make(map(np.concatenate, zip(*ended, strict=True)))

    def status(self) -> LiveResult:
        if self._method == ASYNC:
            return ObservedStatus().result(self.cluster.observer, self._clock.now())
        return StatusReporter().result(self.cluster.controller, self._clock.now())

    def reload_proxies(self) -> None:
        """Their counters start again from 0, and their weights are equal again."""
        self._counts_from = np.array([self.queues.requests, self.queues.failures])
        self._applied.clear()
        for source, row in enumerate(self._true.demand.reachable):
            self.queues.set_weights(source, row.astype(float))

    def _advance(self) -> None:
        self._ended.append(self.queues.advance(self._clock.now() - self.queues.now))

    def _steer(self, agent: str, source: str) -> None:
        """What ``ProxyUpdater`` does for a real proxy."""
        machine = cast("LiveAgent | None", self._clock.machine(agent))
        if machine is None or machine.steering is None:
            self._clock.call_later(1.0, partial(self._steer, agent, source))
            return
        self._advance()
        steering = machine.steering
        if steering.setup is None:
            self._clock.handle(agent, partial(machine.inspected, Setup(self._rule)))
        target = steering.target()
        if target.weights and target.weights != self._applied.get(source):
            self._apply(source, target.weights)
        self._clock.handle(agent, partial(machine.applied, target.number))
        self._clock.handle(agent, partial(machine.observed, self._read(source), None))
        pause = steering.pause if steering.target() == target else 0.0
        self._clock.call_later(pause, partial(self._steer, agent, source))

    def _apply(self, source: str, weights: dict[str, float]) -> None:
        self._applied[source] = weights
        whole = weights_for(self._rule, weights, _MAX_WEIGHT)
        row = [whole.get(node, 0) for node in self._true.node_names]
        self.queues.set_weights(self._true.source_names.index(source), row)

    def _read(self, source: str) -> Reading:
        index = self._true.source_names.index(source)
        counts = np.array([self.queues.requests, self.queues.failures]) - self._counts_from
        requests, failures = counts[:, index].tolist()
        columns = (requests, failures, self.queues.open[index].tolist())
        servers = {
            node: ServerReading(sent, failed, open_now, up=(source, node) not in self.down)
            for node, is_reached, sent, failed, open_now in zip(
                self._true.node_names, self._true.demand.reachable[index], *columns, strict=True
            )
            if is_reached
        }
        return Reading(sum(requests), servers, elsewhere=0, queued=0)
