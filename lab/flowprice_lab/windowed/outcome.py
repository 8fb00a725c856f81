"""The stored form of a windowed experiment. Splits are fractions, by source and then by node."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

FORMAT = 1

Fractions = dict[str, dict[str, float]]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Constants(Record):
    """``window`` is in seconds. Means leave out the first ``warm_up`` of the ``windows``."""

    window: float
    windows: int
    warm_up: int
    smoothing: float
    eta: float
    gamma: float


class Reference(Record):
    """A deterministic split."""

    utilization: dict[str, float]
    split: Fractions


class SeedRun(Record):
    """One seed. Each series has a value for each window, and ``time`` is when that window ends.

    ``utilization`` is each node's EWMA load estimate over its capacity, and ``delay`` each source's
    (q + 1) / mu proxy in seconds. The means are over the windows after the warm-up.
    """

    seed: int
    time: list[float]
    utilization: dict[str, list[float]]
    delay: dict[str, list[float]]
    mean_utilization: dict[str, float]
    mean_split: Fractions


class Estimate(Record):
    """A mean over seeds, its 95% confidence interval, and the standard deviation of one seed.

    With a single seed there is only the mean.
    """

    mean: float
    low: float | None = None
    high: float | None = None
    deviation: float | None = None


class Summary(Record):
    """Each seed's means after the warm-up, over ``seeds`` consecutive seeds."""

    seeds: int
    utilization: dict[str, Estimate]
    split: dict[str, dict[str, Estimate]]
    delay: dict[str, Estimate]


class WindowedOutcome(Record):
    """``distributed`` is where Algorithm 1 ends without noise; None if it does not converge.

    ``paper`` is the mean utilization in the paper's single run; None for any other instance.
    """

    format: Literal[1] = 1
    kind: Literal["windowed"] = "windowed"
    scenario: str
    transport: str
    constants: Constants
    first: SeedRun
    central: Reference
    distributed: Reference | None = None
    summary: Summary
    paper: dict[str, float] | None = None
    faults: dict[str, int] | None = None
    notes: list[str] = []
