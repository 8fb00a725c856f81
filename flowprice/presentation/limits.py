"""The range of numbers that can be drawn."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated

from pydantic import Field

from flowprice.io.errors import DocumentError

_LARGEST = 1e150
"""No figure of a scenario within the limits comes near it, and axes overflow not far beyond."""

Amount = Annotated[float, Field(ge=0, le=_LARGEST)]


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
            except DocumentError as mistake:
                raise mistake.inside(key) from None
    elif isinstance(value, int | float) and not abs(value) <= _LARGEST:
        raise DocumentError(f"must be a finite number of at most {_LARGEST:g}")
