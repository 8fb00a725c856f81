"""The outcome of a run, a solve or a verification, and its JSON form."""

import json
import os
import re
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from flowprice.errors import ExitCode, InputError

FORMAT = 1

Status = Literal["optimal", "not_converged", "infeasible", "failed"]

_EXIT_CODES: dict[Status, ExitCode] = {
    "optimal": ExitCode.OPTIMAL,
    "not_converged": ExitCode.NOT_OPTIMAL,
    "infeasible": ExitCode.INFEASIBLE,
    "failed": ExitCode.CLUSTER_FAILURE,
}
_WRITTEN_AS_NULL = {"objective", "gap"}
_NOT_ASCII = re.compile(r"[^\x00-\x7e]+")


class Record(BaseModel):
    """Fields read as attributes or, as in the JSON, by key."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    def __getitem__(self, key: str) -> Any:
        if key not in type(self).model_fields:
            raise KeyError(key)
        return getattr(self, key)


class Check(Record):
    """One unitless measure of a split. ``detail`` names the place where it is worst."""

    name: str
    value: float | None
    limit: float
    passed: bool
    detail: str


class Verification(Record):
    passed: bool = False
    checks: list[Check] = []

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.checks if not check.passed]


class Bottleneck(Record):
    """Sources whose whole ``demand`` must pass through routes and nodes of this ``capacity``."""

    sources: list[str]
    routes: list[tuple[str, str]]
    nodes: list[str]
    demand: float
    capacity: float
    excess: float
    message: str


class Event(Record):
    """A fault, or the recovery from one."""

    time: float
    round: int
    action: str
    target: str


class Snapshot(Record):
    """The state after one round; round 0 is the start."""

    round: int
    time: float
    objective: float | None = None
    gap: float | None = None
    step: float | None = None
    utilization: dict[str, float] = {}
    delays: dict[str, float] | None = None


class Result(Record):
    """A split and the verdict on it. The fields are described in docs/results.md."""

    format: int = FORMAT
    status: Status
    message: str | None = None
    method: str
    rounds: int = 0
    objective: float | None = None
    gap: float | None = None
    flows: dict[str, dict[str, float]] = {}
    prices: dict[str, float] = {}
    utilization: dict[str, float] = {}
    delays: dict[str, float] = {}
    residuals: dict[str, float | None] = {}
    verification: Verification = Verification.model_construct()
    max_scale: float | None = None
    bottleneck: Bottleneck | None = None
    transport: str | None = None
    seconds: float | None = None
    messages: int | None = None
    faults: dict[str, int | float] | None = None
    events: list[Event] | None = None
    history: list[Snapshot] | None = None
    live: dict[str, Any] | None = None
    scenario: dict[str, Any] | None = None

    @property
    def exit_code(self) -> ExitCode:
        return _EXIT_CODES[self.status]

    def to_json(self) -> str:
        """Strict JSON in ASCII, so that it survives any terminal's encoding."""
        absent = {name for name, value in self if value is None} - _WRITTEN_AS_NULL
        text = self.model_dump_json(indent=2, exclude=absent)
        return _NOT_ASCII.sub(lambda match: json.dumps(match[0])[1:-1], text)

    def __repr_args__(self) -> list[tuple[str, Any]]:
        # The whole of a large result would flood a prompt.
        shown = ("status", "method", "rounds", "objective", "gap", "message")
        return [(name, self[name]) for name in shown if self[name] is not None]


def read_result(path: str | os.PathLike[str]) -> Result:
    from flowprice.documents import read_document, validate

    document = read_document(path)
    check_format(document, str(path))
    return validate(document, Result, str(path))


def check_format(document: object, origin: str) -> None:
    """Refuse a result whose fields may have changed their meaning."""
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int | float) and version > FORMAT:
        raise InputError(
            f"{origin}: format {version} is newer than the format {FORMAT} that this version "
            "reads; upgrade flowprice"
        )
