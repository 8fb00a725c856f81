"""The first lines of a demand file: its delimiter, its header, and what each column holds."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from flowprice.experiments.replay import demand_titles as titles
from flowprice.io.csv_writing import COMMENT_MARKS
from flowprice.io.dates import is_date
from flowprice.io.errors import DocumentError
from flowprice.io.header import MAX_TITLE_LINES
from flowprice.io.numbers import readings
from flowprice.io.table import PADDING

SAMPLE_LINES = 400
WHOLE_LINE, ACCESS_LOG = "\0", "["
# A comma comes late, since it may also be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", WHOLE_LINE, " ")
_BRACKETED_TIME = re.compile(r"\[(\d[^\[\]]{9,40}:\d\d[^\[\]]{0,20})\]")


class Kind(Enum):
    DATE = auto()
    NUMBER = auto()
    TEXT = auto()


@dataclass(frozen=True)
class Column:
    at: int
    title: str
    kind: Kind
    cells: list[str]


@dataclass(frozen=True)
class Sample:
    delimiter: str
    header: list[str]
    """Empty if the file has none."""
    skipped_lines: int
    """The lines above the first row of data."""
    columns: list[Column]
    """Those that have a title or a cell."""


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """An access log's only cell is the time in brackets."""
    if delimiter == ACCESS_LOG:
        return ([m[1] if (m := _BRACKETED_TIME.search(line)) else line.strip()] for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cleaned(cell: str) -> str:
    """Without the padding and the wrappings that a spreadsheet leaves."""
    cell = cell.strip(PADDING)
    return cell[2:-1] if cell.startswith('="') else cell.removeprefix("'")


def is_comment(row: Sequence[str]) -> bool:
    return next(filter(None, row), "").startswith((*COMMENT_MARKS, "```"))


def read_sample(lines: Sequence[str], is_source: Callable[[str], bool]) -> Sample:
    """With the first delimiter that gives dates or numbers, and no more cells than titles."""
    if not any(line.strip() for line in lines):
        raise DocumentError("the file is empty")
    found = []
    for delimiter in (ACCESS_LOG,) if _BRACKETED_TIME.search(lines[0]) else _DELIMITERS:
        try:
            sample = _sample(lines, delimiter, is_source)
        except csv.Error:
            continue
        if sample and not _cuts_cells(sample):
            return sample
        found += [sample] if sample else []
    if found:
        return found[0]
    if lines[0].lstrip().startswith(("{", "[")):
        raise DocumentError("JSON cannot be read as demand; save the times or the counts as CSV")
    raise DocumentError(
        f"no rows with a time or a count in the first {SAMPLE_LINES} lines; expected a time such "
        "as 2024-01-31 18:05:00 for each request, or the columns time,count"
    )


def _cuts_cells(sample: Sample) -> bool:
    return bool(sample.header) and sample.columns[-1].at >= len(sample.header)


def _sample(
    lines: Sequence[str], delimiter: str, is_source: Callable[[str], bool]
) -> Sample | None:
    # Each line is split alone, so that a quote in a title cannot swallow the header.
    rows = [[*map(cleaned, next(split_rows([line], delimiter), []))] for line in lines]
    is_data = [
        not is_comment(row)
        and any(_kind(cell) is not Kind.TEXT and not is_source(cell) for cell in row)
        for row in rows
    ]
    data = [number for number, holds_data in enumerate(is_data) if holds_data]
    if not data or len(data) < sum(map(any, rows[data[0] :])) / 4:
        return None
    width = Counter(len(rows[number]) for number in data).most_common(1)[0][0]
    if width == 1 and delimiter not in (WHOLE_LINE, ACCESS_LOG):
        return None

    def merit(number: int) -> tuple[int, int, bool]:
        row = rows[number]
        known = sum(
            titles.is_time(cell) or titles.is_count(cell) or is_source(cell) for cell in row
        )
        is_header = not is_data[number] and len(row) >= min(width, 2)
        is_header &= known > 0 or not is_comment(row)
        return is_header * sum(map(bool, row[:width])), known, not is_comment(row)

    above = max(range(min(data[len(data) // 2], MAX_TITLE_LINES)), key=merit, default=None)
    header = []
    if above is not None and merit(above)[0]:
        header = [rows[above][0].lstrip("#/ "), *rows[above][1:]]
        data = [number for number in data if number > above]
    columns = []
    for at in range(max(width, len(header))):
        cells = [rows[number][at] if at < len(rows[number]) else "" for number in data]
        title = header[at] if at < len(header) else ""
        if kinds := Counter(map(_kind, filter(None, cells))):
            # A few numbers are enough: the cells that are not will be named as mistakes.
            kind = max(Kind, key=lambda kind: kinds[kind] / (3 if kind is Kind.TEXT else 1))
            columns.append(Column(at, title, kind, cells))
        elif title:
            columns.append(Column(at, title, Kind.TEXT, cells))
    first = data[0]
    if header and above is not None:  # A mistake in the first row must not pass for a title.
        below = range(above + 1, first)
        first = next((number for number in below if _is_full(rows[number], width)), first)
    return Sample(delimiter, header, first, columns)


def _is_full(row: list[str], width: int) -> bool:
    """False of a row of units."""
    return sum(cell not in ("", "-") and not titles.time_unit(cell) for cell in row) >= width


@lru_cache(maxsize=4096)
def _kind(cell: str) -> Kind:
    if len(cell) > 80 or not re.search(r"\d", cell):
        return Kind.TEXT
    is_number = bool(readings(cell)) and not re.search(r"[^\W\deE]|/|[eE]$", cell)
    if is_number and not cell.isdecimal():
        return Kind.NUMBER
    return Kind.DATE if is_date(cell) else Kind.NUMBER if is_number else Kind.TEXT
