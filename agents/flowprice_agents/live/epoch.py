"""One epoch as the controller sees it: from the assignments to a verified plan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from flowprice_agents.core.collector import (
    MAX_SOURCES_IN_EVERY_SPLIT,
    SplitCollector,
    is_over,
    objective_of,
    proved_gap,
    summary_of,
)
from flowprice_agents.core.member import Member
from flowprice_agents.live.admission import Admission
from flowprice_agents.live.epoch_run import EpochRun
from flowprice_agents.live.rollout import sparse_rows
from flowprice_agents.roles.profiles import matrix
from flowprice_protocol.control import Roster
from flowprice_protocol.live import Assignment, Shares
from flowprice_protocol.names import CONTROLLER, COORDINATOR, NODE
from flowprice_protocol.rounds import Commit, Summary
from flowprice_protocol.settings import Settings
from flowprice_solver.arrays import Floats, ratio
from flowprice_solver.network import Network

PlanCheck = Callable[[Network, Floats, float, float], str | None]
"""Why these flows are not optimal to within this gap, by the agents' lower bound; or None."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A verified split. ``shares`` are of the offered rates, by agent."""

    admission: Admission
    flows: Floats
    shares: dict[str, Shares]
    rounds: int
    gap: float | None
    lower_bound: float = 0.0

    @classmethod
    def empty(cls, admission: Admission, agents: list[str]) -> "Plan":
        return cls(admission, np.zeros((0, 0)), {agent: {} for agent in agents}, 0, None)


class Epoch:
    """``agents`` are all present hosts of sources, also those with none to plan."""

    def __init__(
        self,
        incarnation: str,
        number: int,
        admission: Admission,
        agents: list[str],
        settings: Settings,
        previous: Plan | None,
    ) -> None:
        self.admission, self._agents, self._gap = admission, agents, settings.gap
        self.gaps: list[float | None] = []
        self._last: tuple[Commit, Floats] | None = None
        problem = admission.planned
        self.takes_summaries = len(problem.network.source_names) > MAX_SOURCES_IN_EVERY_SPLIT
        start = _warm_start(problem.network, previous) if previous else None
        roster = Roster(
            nodes=[f"{NODE}/{name}" for name in problem.nodes],
            sources={agent: len(hosted) for agent, hosted in problem.hosts.items()},
        )
        assignment = Assignment(
            run="",
            round=0,
            sender=CONTROLLER,
            to=COORDINATOR,
            incarnation=incarnation,
            number=number,
            cost_weight=problem.cost_weight or None,
        )
        self.assignments = {
            COORDINATOR: assignment.model_copy(update={"roster": roster, "settings": settings})
        }
        for agent, profile in problem.profiles.items():
            rows = {name: start.get(name, {}) for name in profile.sources} if start else None
            own = {"to": agent, "profile": profile, "start": rows or None}
            self.assignments[agent] = assignment.model_copy(update=own)
        # The collector gives up on a quiet coordinator, whose last message may have been lost.
        collector = SplitCollector(self).spec(settings.deadline)
        self.run = EpochRun(assignment.epoch, collector, incarnation)
        self.collector = cast("Member", self.run.machine)

    @property
    def is_over(self) -> bool:
        return is_over(self.collector)

    @property
    def cluster_failure(self) -> str | None:
        return self.collector.outcome.failure if self.collector.outcome else None

    def began(self, now: float) -> None:
        self.gaps = []

    def committed(self, commit: Commit, flows: Floats, now: float) -> None:
        self._last = (commit, flows)
        self.summarized(commit, summary_of(self.admission.planned.network.demand, flows), now)

    def summarized(self, commit: Commit, summary: Summary, now: float) -> None:
        objective = objective_of(summary, self.admission.planned.network.nodes)
        self.gaps.append(proved_gap(commit, summary, objective))

    def conclude(self, check_plan: PlanCheck) -> Plan | str:
        """The plan, or why there is none."""
        if self.cluster_failure or self._last is None:
            return self.cluster_failure or "the run ended before its first round"
        commit, flows = self._last
        network = self.admission.planned.network
        if flaw := commit.reason or check_plan(network, flows, self._gap, commit.lower_bound):
            return flaw
        shares = self.admission.share * np.minimum(_proportions(network, flows), 1.0)
        rows = sparse_rows(list(network.source_names), list(network.node_names), shares.tolist())
        hosts = self.admission.planned.hosts
        by_agent = {agent: {n: rows[n] for n in hosts.get(agent, ())} for agent in self._agents}
        return Plan(self.admission, flows, by_agent, commit.round, commit.gap, commit.lower_bound)


def _proportions(network: Network, flows: Floats) -> Floats:
    """An idle source is pointed at the node where its first job has the least marginal cost."""
    demand = network.demand
    first_job = np.where(
        demand.reachable, demand.routes.idle_marginal + network.prices(flows), np.inf
    )
    cheapest = np.arange(len(network.node_names)) == first_job.argmin(axis=1, keepdims=True)
    totals = flows.sum(axis=1, keepdims=True)
    return np.where(totals > 0, ratio(flows, totals), cheapest)


def _warm_start(network: Network, previous: Plan) -> Shares | None:
    """The last plan's flows, on the routes that remain. With a new node they save no rounds."""
    old = previous.admission.planned
    if not old.hosts or set(network.node_names) - old.nodes.keys():
        return None
    sources, nodes = list(network.source_names), list(network.node_names)
    rows = sparse_rows(list(old.network.source_names), list(old.nodes), previous.flows.tolist())
    flows = matrix(rows, sources, nodes) * network.demand.reachable
    return sparse_rows(sources, nodes, flows.tolist()) or None
