"""The verifier's own view of each round of a user's method, which brings no certificate."""

import numpy as np

from flowprice.scenario import Scenario
from flowprice.verifier.bounds import quick_bound
from flowprice.verifier.check import Limits
from flowprice.verifier.feasibility import check_capacity, check_conservation
from flowprice.verifier.split import Split
from flowprice_solver.arrays import Floats
from flowprice_solver.certificate import relative_gap


class PluginAudit:
    """``misfit`` says since when the splits have been infeasible, and how they first were."""

    def __init__(self, scenario: Scenario) -> None:
        self.misfit: str | None = None
        self._network, self._limits = scenario.network, Limits(scenario.settings.gap)
        self._bound = 0.0

    def gap(self, number: int, flows: Floats) -> float | None:
        """What can be proved of the split of this round; nothing if it is infeasible."""
        network = self._network
        with np.errstate(all="ignore"):
            checks = (
                check_capacity(network, flows),
                check_conservation(network, flows, self._limits),
            )
            if failed := [check.detail for check in checks if not check.passed]:
                news = f"The split has been infeasible since round {number}, when {failed[0]}."
                self.misfit = self.misfit or news
                return None
            self.misfit = None
            split = Split(network, flows)
            self._bound = max(self._bound, quick_bound(split))
            return relative_gap(split.full_objective, self._bound)
