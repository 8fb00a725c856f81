"""Reading a demand file: a row for each request, or counts or rates for each interval."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from flowprice.experiments.replay import demand_titles as titles
from flowprice.experiments.replay.demand_cells import Numbers, Sources
from flowprice.experiments.replay.demand_layout import Layout, find_layout, label
from flowprice.experiments.replay.demand_rows import Batch, Converter, row_batches, time_cells
from flowprice.experiments.replay.demand_sample import SAMPLE_LINES, Sample, read_sample
from flowprice.experiments.replay.demand_tally import FINEST_STEP, SECOND, Tally, usual_step
from flowprice.io.dates import DateParser, has_date
from flowprice.io.errors import DocumentError
from flowprice.io.stream import open_lines
from flowprice.presentation.formatting import span
from flowprice_solver.arrays import Floats, Ints

MAX_DAYS = 400
UNTIMED_STEP = 60
_TIMES_FOR_THE_STEP = 1000
_UNIT_NAMES = {1e-9: "nanoseconds", 1e-6: "microseconds", 1e-3: "milliseconds", 1: "seconds"}
_UNIT_NAMES |= {60: "minutes", 3600: "hours", 86400: "days"}


@dataclass(frozen=True, eq=False)
class Trace:
    step: float
    """The seconds in an interval."""
    counts: Floats
    """The requests in each interval and series. Those made from rates need not be whole."""
    sources: list[str] | None
    """Each series' source, in the scenario's order; None for one series that names none."""
    notes: list[str]
    """How the file was read."""


def read_demand(path: str | Path, source_names: Sequence[str]) -> Trace:
    """Raises InputError. The file is read as a stream."""
    try:
        with open_lines(Path(path)) as lines:
            return _read(Path(path), lines, Sources(source_names))
    except DocumentError as mistake:
        raise mistake.to_input_error(str(path)) from None


def _read(path: Path, lines: Iterator[str], sources: Sources) -> Trace:
    head = list(islice(lines, SAMPLE_LINES))
    sample = read_sample(head, lambda cell: sources.find(cell) is not None)
    numbers = Numbers(sample)
    layout = find_layout(sample, sources, numbers)
    dates = DateParser(lambda: _all_time_cells(path, sample, layout))
    converter = Converter(sample, layout, sources, numbers, dates)
    totals = _Totals(layout)
    for line_numbers, rows in row_batches(chain(head, lines), sample):
        totals.add(converter.convert(line_numbers, rows))
    step, counts, series = totals.finish()
    if not counts.any():
        raise DocumentError("the file holds no requests")
    by_source = layout.source or layout.amount_sources
    names = [sources.names[source] for source in series] if by_source else None
    notes = [
        f"The file has {counts.sum():,.0f} requests over {span(step * len(counts))}, here counted "
        f"in intervals of {span(step)}.",
        *_layout_notes(sample, layout),
        *filter(None, (dates.assumed, numbers.assumed)),
        *totals.notes,
    ]
    return Trace(step, counts, names, notes)


def _all_time_cells(path: Path, sample: Sample, layout: Layout) -> Iterator[str]:
    if not path.is_file():
        raise DocumentError("the order of day and month is unclear; save the stream to a file")
    last = max(column.at for column in layout.time)
    with open_lines(path) as lines:
        for _, rows in row_batches(lines, sample):
            yield from time_cells([row for row in rows if len(row) > last], layout)


class _Totals:
    """Batches wait until they have enough different times to show the length of an interval."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._rate_units = layout, layout.rate_units
        self._waiting: list[tuple[Ints, Batch]] = []
        self._tallies: list[Tally] = []
        """The amounts and, for rates, the number of readings."""
        self._ends: list[tuple[int, int]] = []
        """The earliest and the latest time, with their lines."""
        self._rows = self._missing = self._resolution = 0
        self.notes: list[str] = []

    def add(self, batch: Batch) -> None:
        if not batch.lines.size:
            return
        times = np.rint(batch.seconds * SECOND).astype(np.intp)
        if self._layout.time:
            self._check_span(times, batch.lines)
        else:
            times = (self._rows + np.arange(times.size)) * UNTIMED_STEP * SECOND
        self._rows += times.size
        self._resolution = int(np.gcd(self._resolution, np.gcd.reduce(times)))
        self._waiting.append((times, batch))
        if self._tallies or self._rows > 100 * _TIMES_FOR_THE_STEP or self._has_enough_times():
            self._count()

    def finish(self) -> tuple[float, Floats, list[int]]:
        """The step, the counts, and each series' source."""
        if not self._rows:
            raise DocumentError("the file holds no requests")
        self._count()
        tally = self._tallies[0]
        for tick in (SECOND, 60 * SECOND) if not self._layout.amounts else ():
            # Finer intervals than the file's clock would show a burst at each of its ticks.
            if not self._resolution % tick and tally.step < tick:
                tally.widen(tick // tally.step)
        if self._missing:
            self.notes.append(f"Cells without a number count as 0; there are {self._missing:,}.")
        counts = self._from_rates(*self._tallies) if self._rate_units else tally.sums
        return tally.step / SECOND, counts[:, np.argsort(tally.series)], sorted(tally.series)

    def _has_enough_times(self) -> bool:
        return np.unique(self._waiting_times()).size >= _TIMES_FOR_THE_STEP

    def _waiting_times(self) -> Ints:
        return np.concatenate([times for times, _ in self._waiting])

    def _count(self) -> None:
        if not self._tallies:
            step, origin = self._grid()
            self._tallies = [Tally(step, origin) for _ in range(2 if self._rate_units else 1)]
        for row_times, batch in self._waiting:
            times = np.repeat(row_times, batch.amounts.shape[1])
            wide = self._layout.amount_sources
            series = np.tile(wide, row_times.size) if wide else batch.sources
            amounts = (batch.amounts * (self._rate_units or 1)).ravel()
            self._missing += int(np.isnan(amounts).sum())
            self._tallies[0].add(times, series, np.nan_to_num(amounts))
            if self._rate_units:  # Rates at one time add up, and those at several are averaged.
                times, series = np.unique(np.stack([times, series]), axis=1)
                self._tallies[1].add(times, series, np.ones(times.size))
        self._waiting = []

    def _grid(self) -> tuple[int, int]:
        if not self._layout.amounts:
            return FINEST_STEP, 0
        times = self._waiting_times()
        if (step := usual_step(times)) is None:
            if self._layout.time:
                raise DocumentError("all rows have one time, so an interval's length is unknown")
            step = UNTIMED_STEP * SECOND
        # A row that is a little early still belongs to its interval.
        return step, int(times.min()) - step // 2

    def _from_rates(self, rates: Tally, readings: Tally) -> Floats:
        read = readings.sums.any(axis=1)
        if not read.all():
            self.notes.append("An interval without a row keeps the rates of the one before.")
        latest = np.maximum.accumulate(np.where(read, np.arange(read.size), 0))
        counts: Floats = (rates.sums / np.maximum(readings.sums, 1))[latest] * rates.step / SECOND
        return counts

    def _check_span(self, times: Ints, lines: Ints) -> None:
        ends = [(int(times[at]), int(lines[at])) for at in (times.argmin(), times.argmax())]
        (start, first), (end, last) = self._ends = [min(self._ends + ends), max(self._ends + ends)]
        if (days := (end - start) / SECOND / 86400) > MAX_DAYS:
            middle = np.median(times)
            line, other = (first, last) if middle - start > end - middle else (last, first)
            cause = f"the time is {days:,.0f} days from that on line {other}"
            raise DocumentError(f"{cause}, and the limit is {MAX_DAYS} days", line=line)


def _layout_notes(sample: Sample, layout: Layout) -> Iterator[str]:
    what = "rate" if layout.rate_units else "count"
    if layout.amount_sources:
        order = "" if sample.header else ", in the scenario's order"
        yield f"Each row is an interval, with a {what} for each source{order}."
    elif layout.amounts:
        column = layout.amounts[0]
        a_second = " a second" * (titles.rate_unit(column.title) == 1)
        yield f"Each row is an interval, with its {what}{a_second} in {label(column)}."
    else:
        yield "Each row is one request."
    if layout.source:
        yield f"Its source is in {label(layout.source)}."
    times = " and ".join(map(label, layout.time))
    if not layout.time:
        yield f"The file has no times, so each row is taken to last {span(UNTIMED_STEP)}."
    elif layout.unit:
        yield f"The times in {times} are read as {_UNIT_NAMES[layout.unit]}."
    elif not has_date(layout.time[0].cells[0]):
        yield f"The times in {times} have no date, so all are taken to be on one day."
    if unused := [column for column in sample.columns if column not in layout.used]:
        more = f" and {len(unused) - 6} more" * (len(unused) > 6)
        yield f"Not used: {', '.join(map(label, unused[:6]))}{more}."
