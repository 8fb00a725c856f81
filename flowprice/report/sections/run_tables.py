"""The tables of a result or a trace."""

from collections import Counter
from collections.abc import Iterator, Mapping

from flowprice.report.content import MAX_ROWS, Table
from flowprice.report.evidence import Evidence, is_central, node_names
from flowprice.report.wording import (
    ABSENT,
    busy,
    duration,
    largest,
    number,
    omission,
    shorten,
    small,
)
from flowprice.result import Bottleneck, Result
from flowprice.verifier.residuals import ACTIVE_SHARE

_RESIDUALS = {
    "conservation": "Conservation",
    "capacity_violation": "Capacity violation",
    "price_consistency": "Price consistency",
    "fixed_point": "Fixed point",
    "kkt_complementarity": "KKT complementarity",
    "active_stationarity": "Active stationarity",
}
_ROUTES_LISTED = 4
_LONGEST_REPEATED_NAME = 40


def tables(evidence: Evidence) -> Iterator[Table]:
    result = evidence.result
    if result.bottleneck:
        yield _bottleneck(result.bottleneck)
    if result.residuals:
        yield _residuals(result, evidence.central)
    yield _checks(result)
    yield _nodes(result, evidence.central)
    yield _sources(result)
    counts = [[_spaced(name), number(count)] for name, count in (result.faults or {}).items()]
    yield Table("Faults and recovery", ["What", "Count"], counts)
    yield _events(result)


def _spaced(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _bottleneck(cut: Bottleneck) -> Table:
    members = {
        "Sources": cut.sources,
        "Nodes": cut.nodes,
        "Routes": [f"{source} → {node}" for source, node in cut.routes],
    }
    rows = [[kind, _abridged(names, MAX_ROWS, ", ")] for kind, names in members.items() if names]
    caption = "All that these sources send must pass through these nodes and routes."
    return Table("The tightest cut", ["Part", "Members"], rows, caption, (0, 1))


def _residuals(result: Result, central: Result | None) -> Table:
    def cell(of: Result, name: str) -> str:
        unpriced = name == "price_consistency" and is_central(of)
        return "n/a" if unpriced else small(of.residuals.get(name))

    columns = {"Central": central} if central else {}
    own = "Submitted" if result.method == "verify" else "Distributed"
    columns["Central" if is_central(result) else own] = result
    rows = [
        [title, *(cell(each, name) for each in columns.values())]
        for name, title in _RESIDUALS.items()
    ]
    caption = "In the scenario's units; 0 is exact. A central solver advertises no prices."
    return Table("Residuals", ["Residual", *columns], rows, caption)


def _checks(result: Result) -> Table:
    checks = result.verification.checks
    rows = [
        [
            _spaced(check.name),
            small(check.value),
            small(check.limit),
            "✓" if check.passed else "✕ failed",
        ]
        for check in checks
    ]
    failures = (f"{_spaced(each.name)}: {each.detail}." for each in checks if not each.passed)
    return Table(
        "Verifier's checks", ["Check", "Value", "Limit", "Passed"], rows, " ".join(failures)
    )


def _nodes(result: Result, central: Result | None) -> Table:
    loads: Counter[str] = Counter()
    for routes in result.flows.values():
        loads.update(routes)
    ranks = {node: result.utilization.get(node, loads[node]) for node in node_names(result)}
    splits = [result, central] if central else [result]
    rows = [
        [
            node,
            number(loads[node], 5),
            *(busy(each.utilization.get(node), 4) for each in splits),
            duration(result.prices.get(node)),
        ]
        for node in largest(ranks)
    ]
    header = ["Node", "Load (jobs/s)", *["Utilization", "Central"][: len(splits)], "Price"]
    caption = "A price is the delay that one more job adds to all jobs there, its own included. "
    return Table("Nodes", header, rows, caption + omission(len(ranks), "busiest nodes"))


def _sources(result: Result) -> Table:
    rates = {source: sum(routes.values()) for source, routes in result.flows.items()}
    rows = [
        [
            source,
            number(rates[source], 5),
            duration(result.delays.get(source) or None),
            _shares(result.flows[source], rates[source]),
        ]
        for source in largest(rates)
    ]
    header = ["Source", "Rate (jobs/s)", "Mean delay", "Split"]
    return Table("Sources", header, rows, omission(len(rates), "largest sources"), (0, 3))


def _shares(routes: Mapping[str, float], rate: float) -> str:
    used = [node for node, flow in routes.items() if flow > ACTIVE_SHARE * rate > 0]
    used.sort(key=routes.__getitem__, reverse=True)
    parts = [
        f"{shorten(node, _LONGEST_REPEATED_NAME)}\xa0{routes[node] / rate:.1%}" for node in used
    ]
    return _abridged(parts, _ROUTES_LISTED, " · ") or ABSENT


def _abridged(parts: list[str], most: int, separator: str) -> str:
    rest = [f"{len(parts) - most:,} more"] if len(parts) > most else []
    return separator.join(parts[:most] + rest)


def _events(result: Result) -> Table:
    events = result.events or []
    rows = [
        [f"{event.action} {event.target}", f"{event.round:,}", f"{event.time:.3f}"]
        for event in events[-MAX_ROWS:]
    ]
    return Table("Events", ["Event", "Round", "Time (s)"], rows, omission(len(events), "latest"))
