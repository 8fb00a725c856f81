"""Documents made by the product itself, once for each test process."""

import contextlib
import io
import json
from functools import cache

import flowprice
from flowprice.cli import main
from flowprice.presentation.rendering import drawn, styled
from flowprice.report.inputs import section_of

LONG = "W" * 199
NODES = ["<b>x", "$a$", "_x", "東京"]
SOURCES = ["</text><script>alert(1)</script>", "$\\frac{$", f"{LONG}1", f"W-{LONG[2:]}1", "idle"]
AWKWARD = {
    "nodes": {node: {"capacity": 30 + 9 * j} for j, node in enumerate(NODES)},
    "sources": {
        source: {
            "rate": 0 if source == "idle" else 20 + 3 * i,
            "routes": {
                node: {"capacity": 60, "latency": 0.01 * (i * j % 4)}
                for j, node in enumerate(NODES)
            },
        }
        for i, source in enumerate(SOURCES)
    },
}


def tiny(rate=5, capacity=10):
    return {
        "nodes": {"n": {"capacity": capacity}},
        "sources": {"s": {"rate": rate, "routes": {"n": {}}}},
    }


@cache
def _printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        main([*map(str, arguments), "--json"])
    return output.getvalue()


def document(*arguments):
    """What ``flowprice ARGUMENTS --json`` prints, as a copy that a test may change."""
    return json.loads(_printed(*arguments))


def paper():
    return document("run", "paper", "--transport", "sim", "-q")


def queues():
    return document("experiment", "queues", "geo", "--jobs", 20_000)


def windowed():
    return document("experiment", "windowed", "--seeds", 2, "--windows", 12)


def sweep():
    grid = ("--method", "newton", "--latency", "10ms", "20ms", "--loss", 0, 0.1, "--jobs", 1)
    return document("experiment", "sweep", "paper", "-q", *grid)


def generated(sources, nodes):
    return flowprice.load(document("generate", "--sources", sources, "--nodes", nodes))


def section(given, scenario=None):
    return section_of(given, scenario and flowprice.load(scenario))


def axes_of(given, name):
    (chart,) = (chart for chart in section(given).charts if chart.name == name)
    with styled():
        return drawn(chart).axes[0]


def texts(axes):
    legends = [text for legend in axes.figure.legends for text in legend.get_texts()]
    return [text.get_text() for text in (*axes.texts, *legends)]


def table(given, title):
    (found,) = (table for table in section(given).tables if table.title == title)
    return [list(found.header), *map(list, found.rows)]
