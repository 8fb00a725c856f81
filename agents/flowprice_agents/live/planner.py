"""When epochs open and close, and which plan holds."""

import math

from flowprice_agents.live.admission import admit
from flowprice_agents.live.planning import Judge, Plan, Planning
from flowprice_agents.live.registry import CHECKS_PER_DEADLINE, Note, Registry
from flowprice_protocol.base import Message
from flowprice_protocol.names import COORDINATOR
from flowprice_protocol.settings import Settings

_MOST_DOUBLINGS = 7


class Planner:
    """A change that comes during an epoch is planned for in the next, which follows at once.

    ``latest`` is the last epoch that was opened, and ``problem`` says why it gave no plan.
    """

    def __init__(
        self,
        registry: Registry,
        life: str,
        settings: Settings,
        ceiling: float,
        judge: Judge,
        note: Note,
        *,
        warm: bool,
    ) -> None:
        self._registry, self._life, self._settings = registry, life, settings
        self._ceiling, self._judge, self._note, self._warm = ceiling, judge, note, warm
        self.latest: Planning | None = None
        self.under_way: Planning | None = None
        self.plan: Plan | None = None
        self.problem: str | None = None
        self.epochs = self.rounds = 0
        self._cautious = False
        self._planned_for, self._failures, self._replan_at = -1, 0, math.inf

    @property
    def is_busy(self) -> bool:
        """One failure is usual when a member dies during an epoch, so its retry counts too."""
        return self.under_way is not None or (self._failures == 1 and self._replan_at < math.inf)

    def check(self, now: float) -> list[Message]:
        if now >= self._replan_at:
            self._planned_for = -1
        return self.under_way.witness.tick_if_due(now) if self.under_way else []

    def unanswered(self) -> list[Message]:
        if self.under_way is None:
            return []
        epoch, heard = self.under_way.run.epoch, self._registry.epochs
        return [each for a, each in self.under_way.assignments.items() if heard.get(a) != epoch]

    def open_epoch(self, now: float) -> list[Message]:
        """If there is something new to plan for, and no epoch under way."""
        registry, seats = self._registry, self._registry.seats
        if self.under_way or self._planned_for == registry.changes:
            return []
        self._planned_for, self._replan_at = registry.changes, math.inf
        admission = admit(seats, self._ceiling, cautious=self._cautious)
        agents = [a for a, seat in seats.items() if seat.is_present and seat.profile.sources]
        self.epochs += 1
        if not admission.planned.hosts:
            self._adopt(Plan.empty(admission, agents))
            return []
        if not registry.is_present(COORDINATOR):
            self.problem = "the coordinator is absent, so no new split can be planned"
            return []
        previous = self.plan if self._warm and not self._failures else None
        planning = Planning(self._life, self.epochs, admission, agents, self._settings, previous)
        self.latest, self.under_way, self.problem = planning, planning, None
        return [*planning.assignments.values(), *planning.witness.connected(now)]

    def close_epoch(self, now: float) -> None:
        """If it is over, or has lost a member."""
        planning = self.under_way
        if planning is None:
            return
        if not planning.is_over:
            if not all(map(self._registry.is_present, planning.assignments)):
                self.under_way = None  # The departure is a change, so another epoch follows.
            return
        self.under_way = None
        self.rounds += max(len(planning.gaps) - 1, 0)
        plan = planning.conclude(self._judge)
        if isinstance(plan, Plan):
            self._adopt(plan)
            return
        self.problem = plan
        # Numbers that defeat the method get one more try: from cold, and with more headroom.
        if planning.cluster_failure is not None or not self._cautious:
            check = self._settings.deadline / CHECKS_PER_DEADLINE
            self._replan_at = now + check * (2 ** min(self._failures, _MOST_DOUBLINGS) - 1)
        self._failures += 1
        self._cautious |= planning.cluster_failure is None
        self._note("fail", COORDINATOR, plan)

    def _adopt(self, plan: Plan) -> None:
        self.plan, self.problem, self._cautious, self._failures = plan, None, False, 0
        share = plan.admission.share
        shedding = "" if share == 1 else f"; admitting {share:.1%} of the demand"
        self._note("plan", f"epoch {self.epochs}", f"{plan.rounds} rounds{shedding}")
