"""Everything in the paper, from one call: the runs, their files, the figures and the page."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from flowprice.errors import ExitCode, InputError
from flowprice.output import write_atomically
from flowprice.report import Section, Table, Verdict, write_report
from flowprice.report.api import require_matplotlib
from flowprice.reproduction.comparison import Row, compare, remarks
from flowprice.reproduction.published import EXAMPLE, FIGURE_NUMBERS
from flowprice.reproduction.windowed import Carrier, ExperimentError, run_windowed, seed_range
from flowprice.result import Result
from flowprice.running.api import run_scenario
from flowprice.running.launch import Launch
from flowprice.scenario import load
from flowprice.solving import solve
from flowprice_lab.tables import csv_text
from flowprice_lab.windowed.outcome import Constants, WindowedOutcome

FORMAT = 1
PAGE = "report.html"
FIGURES = "figures"
COMPARISON = "comparison"
_FIGURE_FORMATS = ("svg", "png")
_TITLE = "The paper's results, reproduced"
_VERDICTS = {True: "yes", False: "NO", None: "-"}


@dataclass(frozen=True)
class Reproduction:
    central: Result
    distributed: Result
    windowed: WindowedOutcome
    rows: Sequence[Row]

    @property
    def differing(self) -> list[Row]:
        return [row for row in self.rows if row.agrees is False]

    @property
    def notes(self) -> list[str]:
        return remarks(self.distributed, self.windowed)

    @property
    def verified(self) -> bool:
        return self.central.status == self.distributed.status == "optimal"

    @property
    def headline(self) -> str:
        judged = sum(row.agrees is not None for row in self.rows)
        agreeing = f"{judged - len(self.differing)} of {judged} numbers agree with the paper's"
        proof = "both splits are verified optimal" if self.verified else "a split is NOT verified"
        return f"{agreeing}, and {proof}."

    def cells(self, part: str) -> list[list[str]]:
        return [
            [row.quantity, row.paper, row.ours, _VERDICTS[row.agrees], row.test]
            for row in self.rows
            if row.part == part
        ]

    @property
    def parts(self) -> list[str]:
        return list(dict.fromkeys(row.part for row in self.rows))

    def to_document(self) -> dict[str, object]:
        return {
            "format": FORMAT,
            "kind": "paper",
            "transport": self.windowed.transport,
            "seed": self.windowed.first.seed,
            "seeds": self.windowed.summary.seeds,
            "verified": self.verified,
            "agrees": not self.differing,
            "rows": [row._asdict() for row in self.rows],
            "notes": self.notes,
        }


@dataclass(frozen=True)
class Bundle:
    """What was written. ``hint`` says why there is no page, if there is none."""

    data: list[Path]
    page: Path | None = None
    figures: Sequence[Path] = ()
    hint: str | None = None


def reproduce(
    carrier: Carrier,
    seed: int = 0,
    seeds: int | None = None,
    announce: Callable[[str], None] = lambda step: None,
) -> Reproduction:
    scenario = load(EXAMPLE)
    seed_range(scenario.network, seed, seeds)
    launch = Launch(carrier.transport, carrier.broker)
    announce("central optimum")
    central = solve(scenario, method="slsqp")
    announce("Algorithm 1")
    distributed, _ = run_scenario(scenario, lambda _: launch, None, None, None)
    if distributed.status == "failed":
        raise ExperimentError(str(distributed.message), ExitCode.CLUSTER_FAILURE)
    announce("windowed counts")
    windowed = run_windowed(
        scenario, Constants(), seed=seed, seeds=seeds, carrier=carrier, distributed=distributed
    )
    return Reproduction(central, distributed, windowed, compare(central, distributed, windowed))


def write_bundle(reproduction: Reproduction, folder: Path) -> Bundle:
    """The data come first, as they need no plotting library."""
    texts = {
        "central.json": reproduction.central.to_json(),
        "distributed.json": reproduction.distributed.to_json(),
        "windowed.json": json.dumps(reproduction.windowed.model_dump(), indent=2),
        f"{COMPARISON}.json": json.dumps(reproduction.to_document(), indent=2),
        f"{COMPARISON}.csv": csv_text(Row._fields, reproduction.rows).rstrip("\n"),
    }
    for name, text in texts.items():
        write_atomically(folder / name, text + "\n")
    bundle = Bundle([folder / name for name in texts])
    try:
        require_matplotlib()
    except InputError as error:
        return replace(bundle, hint=f"no page and no figures were written: {error}")
    documents = [
        _comparison_section(reproduction),
        ("distributed.json", reproduction.distributed),
        ("windowed.json", reproduction.windowed),
    ]
    sections = write_report(documents, folder / PAGE, title=_TITLE).sections
    gallery = _numbered_charts(sections)
    figures = [
        path
        for format in _FIGURE_FORMATS
        for path in write_report([gallery], None, figures=folder / FIGURES, format=format).figures
    ]
    return replace(bundle, page=folder / PAGE, figures=figures)


def _numbered_charts(sections: Sequence[Section]) -> Section:
    """All charts in one section, named so that their files sort as in the paper."""
    charts = []
    for chart in (chart for section in sections for chart in section.charts):
        prefix = f"figure-{number}" if (number := FIGURE_NUMBERS.get(chart.name)) else "further"
        charts.append(replace(chart, name=f"{prefix}-{chart.name}"))
    return replace(sections[0], charts=charts)


def _comparison_section(reproduction: Reproduction) -> Section:
    header = ["Quantity", "Paper", "Ours", "Agrees", "Test"]
    good = reproduction.verified and not reproduction.differing
    return Section(
        name=f"{COMPARISON}.json",
        subject="The paper's numbers beside ours",
        verdict=Verdict("good" if good else "bad", reproduction.headline),
        tables=[
            Table(part, header, reproduction.cells(part), text_columns=(0, 3, 4))
            for part in reproduction.parts
        ],
        notes=[
            "The paper is Sarkar and Krishnamachari, Joint Network-and-Server Congestion in "
            "Multi-Source Traffic Allocation (WiOpt 2026, extended version).",
            *reproduction.notes,
        ],
    )
