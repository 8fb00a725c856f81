"""Numbers and durations as people type them."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, Field

_SECONDS = {"": "1", "ns": "1e-9", "us": "1e-6", "µs": "1e-6", "μs": "1e-6", "ms": "1e-3"}
_SECONDS |= {"s": "1", "sec": "1", "m": "60", "min": "60", "h": "3600"}
_DURATION = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*(\D*)")


def parse_duration(text: str) -> float:
    """Seconds in ``0.02``, ``20ms`` or ``1.5 s``."""
    match = _DURATION.fullmatch(text.strip().lower())
    if match is None or match[2] not in _SECONDS:
        raise ValueError(f"{text!r} is not a duration; write seconds, or a unit as in 20ms or 1.5s")
    # Decimal makes 20ms the very same float as 0.02.
    return float(Decimal(match[1]) * Decimal(_SECONDS[match[2]]))


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _seconds(value: object) -> object:
    return parse_duration(value) if isinstance(value, str) else _not_boolean(value)


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Count = Annotated[int, Field(ge=0), BeforeValidator(_not_boolean)]
Duration = Annotated[float, Field(ge=0, le=1e7, allow_inf_nan=False), BeforeValidator(_seconds)]
