"""The experiments' documents that a report reads, by their ``kind``."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel

from flowprice.experiments.proxies import section as proxies
from flowprice.experiments.proxies.result import ProxiesResult
from flowprice.experiments.queues import section as queues
from flowprice.experiments.queues.result import QueuesResult
from flowprice.experiments.replay import section as replay
from flowprice.experiments.replay.result import ReplayResult
from flowprice.experiments.sweep import section as sweep
from flowprice.experiments.sweep.result import SweepResult, is_sweep_csv, read_sweep_csv
from flowprice.experiments.windowed import section as windowed
from flowprice.experiments.windowed.result import WindowedResult
from flowprice.presentation.content import Section

KINDS: dict[str, tuple[type[BaseModel], Callable[[Any], Section]]] = {
    "queues": (QueuesResult, queues.section),
    "replay": (ReplayResult, replay.section),
    "proxies": (ProxiesResult, proxies.section),
    "sweep": (SweepResult, sweep.section),
    "windowed": (WindowedResult, windowed.section),
}


def section_of_csv(text: str) -> Section | None:
    """CSV has no ``kind``, and only a sweep is written so."""
    return sweep.section(read_sweep_csv(text)) if is_sweep_csv(text) else None
