"""Learning the capacity of a node whose members come and go."""

from flowprice_agents.live.estimation.capacity import NodeEstimator
from flowprice_agents.live.pools import agreed, resized, scaled
from flowprice_protocol.observations import Estimate, Usage
from flowprice_protocol.profiles import NodeProfile

_WINDOWS_HEARD = 3


class PoolEstimator:
    """When the healthy members change, the estimate is scaled, and older windows are forgotten.

    Otherwise the loss of a member would count twice: once as reported, and once as learned.
    """

    def __init__(self, node: NodeProfile, estimate: Estimate | None) -> None:
        self._node = node
        self._views: dict[str, tuple[int, float]] = {}
        self._start((estimate.members or 1) if estimate else len(node.members), estimate)

    @property
    def estimate(self) -> Estimate | None:
        estimate, members = self._estimator.estimate, self._members if self._members > 1 else None
        return estimate and estimate.model_copy(update={"members": members})

    def observe(self, usage: Usage, now: float) -> None:
        count = 1 if usage.healthy is None else usage.healthy
        self._views[usage.sender] = count, now + _WINDOWS_HEARD * usage.seconds
        self._views = {source: view for source, view in self._views.items() if view[1] > now}
        members = agreed(count for count, _ in self._views.values())
        if members and members != self._members:
            if estimate := self._estimator.estimate:
                capacity = scaled(estimate.capacity, self._members, members)
                estimate = estimate.model_copy(update={"capacity": capacity})
            self._start(members, estimate)  # This report still counts the members from before.
        else:
            self._estimator.observe(usage, now)

    def _start(self, members: int, estimate: Estimate | None) -> None:
        self._members = members
        node = resized(self._node, len(self._node.members), members)
        self._estimator = NodeEstimator(node, estimate)
