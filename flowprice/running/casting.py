"""Who hosts which sources, and where Algorithm 1 starts."""

import math

from flowprice.errors import InputError
from flowprice.scenario import Scenario
from flowprice_agents.cast import Cast, cast_of
from flowprice_solver.arrays import Floats

MAX_SOURCE_PROCESSES = 64
MAX_WORKERS = 256
MAX_NODES = 256
# Not the number of cores: every host must cut a scenario alike, and get the same last bits.
_DEFAULT_WORKERS = 4
# A worker's split must fit in one message.
_MAX_ROUTES_PER_WORKER = 1_000_000


class NoStartError(Exception):
    """Algorithm 1 has no split to start from."""


def workers_for(scenario: Scenario, wanted: int | None) -> int | None:
    """The number of workers; None for a process for each source."""
    sources, nodes = scenario.network.demand.reachable.shape
    if nodes > MAX_NODES:
        raise InputError(
            f"a cluster has at most {MAX_NODES} nodes and this scenario has {nodes:,}; "
            "flowprice solve takes more"
        )
    least = math.ceil(sources / (_MAX_ROUTES_PER_WORKER // nodes))
    if wanted is None:
        return max(least, _DEFAULT_WORKERS) if sources > MAX_SOURCE_PROCESSES else None
    if (
        isinstance(wanted, bool)
        or not isinstance(wanted, int)
        or not least <= wanted <= MAX_WORKERS
    ):
        raise InputError(f"workers: must be from {least} to {MAX_WORKERS}, not {wanted!r}")
    return min(wanted, sources)


def starting_split(scenario: Scenario) -> Floats | None:
    """Algorithm 1's start, from the max-headroom LP; newton needs none."""
    if scenario.settings.method != "algorithm1":
        return None
    from flowprice_solver.headroom import max_headroom_split  # Only this method needs HiGHS.

    start = max_headroom_split(scenario.network)
    if start is None:
        raise NoStartError(
            "Algorithm 1 cannot start: its LP found no split strictly within every capacity. "
            "Use --method newton, which needs no start."
        )
    return start


def cast_for(scenario: Scenario, workers: int | None) -> Cast:
    """The demand must fit."""
    return cast_of(scenario.network, workers_for(scenario, workers), starting_split(scenario))


def workers_notice(troupe: Cast, wanted: int | None) -> str | None:
    """What to tell a user who did not ask for workers, and got them."""
    if wanted is not None or len(troupe.hosts) <= MAX_SOURCE_PROCESSES:
        return None
    return (
        f"{len(troupe.hosts):,} sources are too many for a process each; "
        f"using --workers {len(troupe.sources)}"
    )
