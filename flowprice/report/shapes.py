"""The parts of the experiments' documents that a report reads."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from flowprice.documents import Mistake
from flowprice.documents.header import Columns
from flowprice.documents.mistakes import shown
from flowprice.documents.table import Table
from flowprice.documents.validation import checked
from flowprice.result import Result

_LARGEST = 1e150
"""No figure of a scenario within the limits comes near it, and axes overflow not far beyond."""
_SWEEP_COLUMNS = Columns(
    ("method", "status", "latency", "loss", "seed"),
    ("load", "rounds", "seconds", "messages", "floor_seconds"),
)

Amount = Annotated[float, Field(ge=0, le=_LARGEST)]


class Delays(BaseModel):
    mean: Amount | None = None
    p50: Amount | None = None
    p95: Amount | None = None
    p99: Amount | None = None
    intervals: dict[str, tuple[float, float] | None] = {}


class Policy(Delays):
    """``jobs`` are simulated; ``requests`` went through real proxies."""

    stable: bool
    predicted: Amount | None = Field(None, alias="model_mean")
    peak_utilization: Amount | None = None
    jobs: int | None = None
    requests: int | None = None
    failures: int | None = None
    sources: dict[str, Delays] = {}


class Comparison(BaseModel):
    kind: Literal["queues", "proxies"]
    scenario: str
    seed: int
    proxy: str | None = None
    policies: dict[str, Policy] = Field(min_length=1, max_length=20)
    notes: list[str] = []


class Live(BaseModel):
    """``gaps`` are those of the last plan's rounds."""

    gaps: list[float | None] = []
    admitted: float | None = None


def live_state(result: Result) -> Live:
    try:
        return checked({k: v for k, v in (result.live or {}).items() if v is not None}, Live)
    except Mistake as mistake:
        raise mistake.inside("live") from None


class SweepRun(BaseModel):
    method: str
    load: Amount | None = None
    latency: Amount
    loss: Amount
    seed: int
    status: str
    rounds: Amount | None = None
    seconds: Amount | None = None
    messages: Amount | None = None
    floor_seconds: Amount | None = None


class Sweep(BaseModel):
    scenario: str | None = None
    transport: str | None = None
    runs: list[SweepRun] = Field(min_length=1)


def read_sweep_csv(text: str) -> Sweep:
    table, runs = Table.parse(text, _SWEEP_COLUMNS), []
    for column in table.header.positions:
        if table.header.unit(column) not in ("", "s", "seconds"):
            cause = (
                f"the column {shown(table.header.title(column))} must be in the sweep's own unit"
            )
            raise Mistake(cause, line=table.header.line)
    for line, row in table.rows():
        if table.header.delimiter == ";":  # As spreadsheets save it where the comma is decimal.
            row = {column: cell.replace(",", ".") for column, cell in row.items()}
        try:
            runs.append(checked(row, SweepRun))
        except Mistake as mistake:
            raise Mistake(mistake.cause, mistake.place, line) from None
    if not runs:
        raise Mistake("the sweep has no runs")
    return Sweep(runs=runs)


def check_numbers(value: object) -> None:
    """Refuse NaN, infinities and the like, which no flowprice document holds."""
    if isinstance(value, dict):
        # Most mappings are a source's flows, and a trace has millions of those.
        with suppress(TypeError, OverflowError):
            if sum(map(abs, value.values())) <= _LARGEST:
                return
    if isinstance(value, Mapping | list):
        for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            try:
                if key != "seed":
                    check_numbers(inner)
            except Mistake as mistake:
                raise mistake.inside(key) from None
    elif isinstance(value, int | float) and not abs(value) <= _LARGEST:
        raise Mistake(f"must be a finite number of at most {_LARGEST:g}")
