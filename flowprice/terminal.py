"""A result as tables and a verdict, for people."""

from collections.abc import Iterator, Mapping, Sequence

from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from flowprice.display import printable
from flowprice.result import Result

MAX_ROWS = 200
MAX_MATRIX_NODES = 6
MAX_ROUTES_LISTED = 4
_NEGLIGIBLE_SHARE = 1e-6
_HEADLINES = {
    "optimal": ("Optimal", "bold green"),
    "not_converged": ("Not optimal", "bold red"),
    "infeasible": ("Infeasible", "bold red"),
    "failed": ("The cluster failed", "bold red"),
}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError


def show(result: Result) -> None:
    console = _Console(markup=False, emoji=False, highlight=False)
    if result.flows:
        for table in (_split_table(result, console.width), _node_table(result)):
            console.print(table)
            console.print()
    for line in _summary(result):
        console.print(line, soft_wrap=True)


def _split_table(result: Result, width: int) -> Table:
    """A column for each node if they fit, and otherwise each source's main routes."""
    nodes = list(result.utilization)
    rates = {source: sum(routes.values()) for source, routes in result.flows.items()}
    sources = _largest(rates)
    needed = max(map(len, [*sources, "Source"])) + sum(max(len(node), 9) + 2 for node in nodes) + 24
    as_matrix = len(nodes) <= MAX_MATRIX_NODES and needed <= width
    table = _table("Split (jobs/s)", "Source", ["Rate", "Mean delay"])
    for heading in nodes if as_matrix else ["Shares"]:
        table.add_column(
            printable(heading), justify="right" if as_matrix else "left", overflow="fold"
        )
    for source in sources:
        routes, rate = result.flows[source], rates[source]
        delay = _duration(result.delays.get(source) or None)
        cells = (
            [_flow(routes.get(node), rate) for node in nodes]
            if as_matrix
            else [_shares(routes, rate)]
        )
        table.add_row(printable(source), f"{rate:.5g}", delay, *cells)
    table.caption = _omission(len(rates), "largest sources")
    return table


def _node_table(result: Result) -> Table:
    table = _table("Nodes", "Node", ["Load (jobs/s)", "Utilization", "Price (s)"])
    for node in _largest(result.utilization):
        load = sum(routes.get(node, 0.0) for routes in result.flows.values())
        price = f"{result.prices[node]:.6g}" if node in result.prices else "-"
        table.add_row(printable(node), f"{load:.5g}", f"{result.utilization[node]:.6f}", price)
    table.caption = _omission(len(result.utilization), "busiest nodes")
    return table


def _table(title: str, subject: str, figures: Sequence[str]) -> Table:
    table = Table(
        title=title,
        title_justify="left",
        title_style="bold",
        caption_justify="left",
        box=None,
        pad_edge=False,
    )
    table.add_column(subject, overflow="fold")
    for heading in figures:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _largest(values: Mapping[str, float]) -> list[str]:
    """The names with the largest values, as many as a table holds, in their own order."""
    kept = set(sorted(values, key=values.__getitem__, reverse=True)[:MAX_ROWS])
    return [name for name in values if name in kept]


def _omission(count: int, kept: str) -> str | None:
    return f"The {MAX_ROWS} {kept} of {count:,}; --json has all." if count > MAX_ROWS else None


def _flow(flow: float | None, rate: float) -> str:
    if flow is None:
        return "-"
    return f"{flow:.5g}" if abs(flow) > _NEGLIGIBLE_SHARE * abs(rate) else "0"


def _shares(routes: Mapping[str, float], rate: float) -> str:
    used = [node for node, flow in routes.items() if flow > _NEGLIGIBLE_SHARE * rate > 0]
    used.sort(key=routes.__getitem__, reverse=True)
    parts = [f"{printable(node)} {routes[node] / rate:.1%}" for node in used[:MAX_ROUTES_LISTED]]
    rest = len(used) - len(parts)
    return ", ".join([*parts, f"+{rest} more"] if rest else parts) or "-"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds / 1e-9:.4g} ns"


def _summary(result: Result) -> Iterator[RenderableType]:
    if result.faults:
        counts = (f"{name} {round(count, 3):,}" for name, count in result.faults.items())
        yield printable("Faults: " + ", ".join(counts))
    if result.rounds:
        yield printable(_effort(result))
    if result.objective is not None:
        rate = sum(sum(routes.values()) for routes in result.flows.values())
        mean = f", mean delay {_duration(result.objective / rate)}" if rate > 0 else ""
        gap = "" if result.gap is None else f", duality gap {result.gap:.2g}"
        yield f"Objective {result.objective:.10g}{mean}{gap}"
    # A split that a failure cut short is not meant to be optimal.
    for check in () if result.status == "failed" else result.verification.failures:
        yield Text.assemble((f"Failed check {check.name}: ", "red"), printable(check.detail))
    headline, style = _HEADLINES[result.status]
    if result.status == "optimal":
        headline += f" and verified: all {len(result.verification.checks)} checks passed"
    headline += ":" if result.status == "failed" and result.message else "."
    yield Text.assemble((headline, style), printable(f" {result.message or ''}".rstrip()))


def _effort(result: Result) -> str:
    parts = [f"{result.rounds:,} round{'s' * (result.rounds != 1)} of {result.method}"]
    if result.transport:
        parts[0] += f" over {result.transport}"
    if result.messages is not None:
        parts.append(f"{result.messages:,} messages")
    if result.seconds:
        parts.append(_duration(result.seconds))
    return ", ".join(parts)
