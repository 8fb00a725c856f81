"""From a chart to the bytes of a file, which depend on nothing but the chart."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from flowprice.presentation.content import Chart
from flowprice.presentation.fonts import fit_fonts
from flowprice.presentation.style import STYLE, WIDTH
from flowprice.presentation.svg import tidied

_UNDATED: dict[str, dict[str, Any]] = {
    "svg": {"Date": None},
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
}


@contextmanager
def styled() -> Iterator[None]:
    """Our style in place of the user's, who gets theirs back afterwards."""
    font_log = logging.getLogger("matplotlib.font_manager")
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        # An SVG holds text, for which its viewer finds the glyphs; ``fit_fonts`` sees to the rest.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        font_log.addFilter(_is_not_about_weight)
        try:
            yield
        finally:
            font_log.removeFilter(_is_not_about_weight)


def _is_not_about_weight(record: logging.LogRecord) -> bool:
    """A fallback font without bold is not worth a warning."""
    return "font weight" not in record.getMessage()


def drawn(chart: Chart) -> Figure:
    figure = Figure(figsize=(WIDTH, chart.height), layout="constrained")
    chart.draw(figure.add_subplot())
    return figure


def saved(figure: Figure, format: str, description: str) -> bytes:
    if format != "svg":
        fit_fonts(figure)
    if engine := figure.get_layout_engine():
        # Left to savefig, the layout would cost a whole extra drawing.
        engine.execute(figure)
        figure.set_layout_engine(None)
    stream = io.BytesIO()
    figure.savefig(stream, format=format, dpi=300, metadata=_UNDATED[format])
    return tidied(stream.getvalue(), description) if format == "svg" else stream.getvalue()


def render(chart: Chart, format: str) -> bytes:
    with styled():
        return saved(drawn(chart), format, chart.title)
