"""Which columns of a demand file hold the times, the sources and the amounts."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flowprice.experiments.replay import demand_titles as titles
from flowprice.experiments.replay.demand_cells import EPOCH_FROM, Numbers, Sources, time_unit
from flowprice.experiments.replay.demand_sample import Column, Kind, Sample
from flowprice.io.dates import DateParser, has_clock, has_date
from flowprice.io.errors import DocumentError, closest, shown, unknown


@dataclass(frozen=True)
class Layout:
    time: list[Column]
    """One column, or a date's and a clock's, or none if the rows simply follow each other."""
    unit: float | None
    """The seconds that a 1 stands for, if the times are numbers."""
    source: Column | None
    amounts: list[Column]
    """Empty if each row is one request."""
    amount_sources: list[int] | None
    """Each amount's source, if the file has a column for each."""

    @property
    def used(self) -> list[Column]:
        return [*self.time, *([self.source] if self.source else []), *self.amounts]

    @property
    def rate_units(self) -> list[float] | None:
        units = [unit for each in self.amounts if (unit := titles.rate_unit(each.title))]
        return units if units and len(units) == len(self.amounts) else None


def label(column: Column) -> str:
    return shown(column.title) if column.title else f"column {column.at + 1}"


def find_layout(sample: Sample, sources: Sources, numbers: Numbers) -> Layout:
    source = _source_column(sample, sources)
    columns = [column for column in sample.columns if column is not source]
    time = _time_columns(columns, sources, numbers)
    unit = time_unit(time[0], numbers) if time and time[0].kind is Kind.NUMBER else None
    others = [column for column in columns if column not in time]
    numeric = [column for column in others if column.kind is Kind.NUMBER]
    if source is None and (by_source := _columns_by_source(others, sources)):
        return Layout(time, unit, None, list(by_source.values()), list(by_source))
    amounts = [column for column in others if titles.is_count(column.title)]
    # A count is more exact than a rate that stands beside it.
    amounts = [column for column in amounts if not titles.rate_unit(column.title)] or amounts
    if not amounts and (not time or _is_evenly_spaced(sample, time, unit, numbers)):
        amounts = [
            column
            for column in numeric
            if not titles.is_measurement(column.title)
            and not titles.is_time(column.title)
            and (column.title or not sample.header)
        ]
    if not amounts and not time:
        raise DocumentError("no column holds dates, and none is titled 'time' or 'count'")
    if len(amounts) > 1:
        if not sample.header and source is None and len(amounts) == len(sources.names):
            return Layout(time, unit, None, amounts, list(range(len(amounts))))
        raise DocumentError(
            f"{', '.join(map(label, amounts[:4]))} could each hold the requests; title only one of "
            f"them 'count', or title each with a source's name, such as {shown(sources.names[0])}"
        )
    return Layout(time, unit, source, amounts, None)


def _source_column(sample: Sample, sources: Sources) -> Column | None:
    """A column that names other things, such as regions, is no source unless it is titled so."""

    def share_known(column: Column) -> float:
        if column.kind is not Kind.TEXT and not titles.is_source(column.title):
            return 0.0
        return float(np.mean([sources.find(cell) is not None for cell in column.cells]))

    titled = [column for column in sample.columns if titles.is_source(column.title, surely=True)]
    best = max(
        titled or sample.columns,
        key=lambda column: share_known(column) * (1 + titles.is_source(column.title)),
    )
    return best if titled or share_known(best) else None


def _time_columns(columns: list[Column], sources: Sources, numbers: Numbers) -> list[Column]:
    columns = [c for c in columns if c.kind is Kind.DATE or sources.titled(c.title) is None]
    columns = [column for column in columns if not titles.is_count(column.title)]
    columns.sort(
        key=lambda column: (not titles.is_time(column.title), "end" in column.title.lower())
    )
    dates = [column for column in columns if column.kind is Kind.DATE]
    example = {column.at: next(filter(None, column.cells)) for column in dates}
    days = [column for column in dates if has_date(example[column.at])]
    clocks = [column for column in dates if has_clock(example[column.at])]
    if whole := [column for column in days if column in clocks]:
        return whole[:1]
    numeric = [column for column in columns if column.kind is Kind.NUMBER]
    titled = [column for column in numeric if titles.is_time(column.title)]
    unix = [
        column
        for column in numeric
        if not titles.is_measurement(column.title) or column in titled
        if (values := numbers.sampled(column)).size and np.median(values) >= EPOCH_FROM
    ]
    if clocks or (days and not unix):
        if titled and not clocks:
            raise DocumentError(f"join {label(days[0])} and {label(titled[0])} into one column")
        return days[:1] + clocks[:1]
    # Cells that are no times, under a time's title, are mistakes to be named by their lines.
    unreadable = [column for column in columns if titles.is_time(column.title)]
    return (unix or titled or unreadable or _untitled_times(numeric, numbers))[:1]


def _untitled_times(numeric: list[Column], numbers: Numbers) -> list[Column]:
    """The first numbers, unless they are alone and are whole numbers that rise and fall."""
    numeric = [column for column in numeric if not titles.is_measurement(column.title)]
    if len(numeric) == 1:
        values = numbers.sampled(numeric[0])
        if not (values % 1).any() and ((np.diff(values) < 0).any() or not np.ptp(values)):
            return []
    return numeric


def _columns_by_source(columns: list[Column], sources: Sources) -> dict[int, Column]:
    found: dict[int, Column] = {}
    for column in columns:
        if (source := sources.titled(column.title)) is None:
            continue
        if source in found:
            both = f"{label(found[source])} and {label(column)}"
            raise DocumentError(f"{both} are both the source {shown(sources.names[source])}")
        found[source] = column
    absent = [name for at, name in enumerate(sources.names) if at not in found]
    for column in columns if found else ():
        if column not in found.values() and closest(column.title, absent):
            raise DocumentError(unknown("source", column.title, absent))
    return found


def _is_evenly_spaced(
    sample: Sample, time: list[Column], unit: float | None, numbers: Numbers
) -> bool:
    """Whether the rows look like intervals of a second or more, and not like requests."""
    dates = DateParser(lambda: ())
    names = [column.cells for column in sample.columns if column.kind is Kind.TEXT]
    rows = []
    for row, cells in enumerate(zip(*(column.cells for column in time), strict=True)):
        with suppress(DocumentError):
            cell = " ".join(cells)
            seconds = unit * numbers.value(cell) if unit else dates.seconds(cell)
            if np.isfinite(seconds):
                rows.append((seconds, *(column[row] for column in names)))
    gaps = np.diff(np.unique([row[0] for row in rows]))
    if not gaps.size or len(set(rows)) < 0.9 * len(rows):
        return False
    usual = np.median(gaps)
    return bool(
        usual >= 1 and (np.mean(abs(gaps / usual - 1) < 0.1) > 0.8 or not (gaps % 60).any())
    )
