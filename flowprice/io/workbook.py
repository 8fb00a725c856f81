"""A sheet of an ``.xlsx`` workbook as CSV text, with a line for each of its rows."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

import openpyxl

from flowprice.errors import is_out_of_memory
from flowprice.io.errors import DocumentError, note, shown
from flowprice.io.header import MAX_TITLE_LINES
from flowprice.io.table import Table, TableFinder
from flowprice.io.titles import is_rate_unit, is_time_unit, with_unit

MAX_UNPACKED_BYTES = 128 * 2**20
MAX_ROWS = 2**20
MAX_SHEETS = 100

# A number format such as 0.0 "ms" shows a unit that the value itself does not have.
_SHOWN_UNIT = re.compile(r'[#0,.]*[#0](?:\\? )?"([^"]+)"')


def sheet_text(data: bytes, find: TableFinder, origin: str) -> tuple[str, str]:
    """The name and the text of the first visible sheet that has such a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # Reading a member stops at its declared size, so a false one gains nothing.
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _too_large()
        with warnings.catch_warnings(action="ignore"):  # About styles and other unread parts.
            sheet, table = _find_sheet(_open(data, computed=False), find, origin)
            rows = _rows(sheet, table, data)
            return sheet.title, _text(rows)
    except DocumentError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part causes.
        if is_out_of_memory(error):
            raise
        raise DocumentError(
            "this is no .xlsx workbook, or a damaged one; save the sheet as .xlsx or CSV"
        ) from None


def _open(data: bytes, *, computed: bool) -> Any:
    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=computed, keep_links=False
    )


def _find_sheet(workbook: Any, find: TableFinder, origin: str) -> tuple[Any, Table]:
    found, mistakes = [], []
    visible = (sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible")
    for sheet in islice(visible, MAX_SHEETS):
        top = (map(_cell_text, row) for row in islice(_cells(sheet), MAX_TITLE_LINES))
        try:
            found.append((sheet, find(_text(top))))
        except DocumentError as mistake:
            cause = f"sheet {shown(sheet.title)}: {mistake.cause}"
            mistakes.append(DocumentError(cause, line=mistake.line))
    if not found:
        mistakes.append(DocumentError("the workbook has no visible sheet"))
        raise min(mistakes, key=lambda mistake: mistake.line is None)
    if others := ", ".join(shown(sheet.title) for sheet, _ in found[1:10]):
        note(origin, f"reading the sheet {shown(found[0][0].title)}, and not {others}")
    return found[0]


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs declare too few rows.
    for count, row in enumerate(sheet.iter_rows()):
        if count == MAX_ROWS:
            raise DocumentError(f"the sheet has more rows than the limit of {MAX_ROWS:,}")
        yield row


def _rows(sheet: Any, table: Table, data: bytes) -> Iterator[list[str]]:
    header, columns = table.header, table.columns
    used = set(header.positions.values())
    numeric = {at for column, at in header.positions.items() if column in columns.numeric}
    computed = None
    for line, cells in enumerate(_cells(sheet), 1):
        formulas = [at for at, cell in enumerate(cells) if cell.data_type == "f"]
        if formulas and computed is None:  # openpyxl gives formulas or their results, not both.
            computed = islice(_cells(_open(data, computed=True)[sheet.title]), line - 1, None)
        if computed is not None:
            cells = next(computed)
        for at in used.intersection(formulas) if line > header.line else ():
            if cells[at].value is None and cells[at].data_type == "n" and _names_a_row(cells, used):
                cause = f"the formula in {cells[at].coordinate} has no stored result"
                raise DocumentError(f"{cause}; open the workbook and save it again", line=line)
        yield [_cell_text(cell, at in numeric) for at, cell in enumerate(cells)]


def _names_a_row(cells: Any, used: set[int]) -> bool:
    """False of a row of totals, whose results are not needed."""
    names = [cells[at].value for at in used if at < len(cells) and cells[at].value is not None]
    return not (len(names) == 1 and re.search("total|sum", str(names[0]), re.IGNORECASE))


def _cell_text(cell: Any, is_numeric: bool = False) -> str:
    value = cell.value
    if not (is_numeric and type(value) in (int, float)):
        return "" if value is None else str(value).replace("\n", " ").replace("\r", " ")
    # Without a decimal mark, 1234e-3 cannot be taken for 1,234 or settle how typed text is read.
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    number = f"{'-' * sign}{''.join(map(str, digits))}{f'e{exponent}' if exponent else ''}"
    match = _SHOWN_UNIT.fullmatch(cell.number_format)
    unit = match[1].strip().replace("/", " per ").strip() if match else ""
    return with_unit(number, unit) if is_time_unit(unit) or is_rate_unit(unit) else number


def _text(rows: Iterable[Iterable[str]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(row)
        if text.tell() > MAX_UNPACKED_BYTES:  # Many cells can share one long text.
            raise _too_large()
    return text.getvalue()


def _too_large() -> DocumentError:
    limit = f"the limit of {MAX_UNPACKED_BYTES // 2**20} MiB"
    return DocumentError(f"unpacked, the workbook is larger than {limit}; save the sheet as CSV")
