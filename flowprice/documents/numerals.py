"""Numbers in a table's cells, whichever decimal mark its spreadsheet used."""

import re
from collections.abc import Collection
from functools import cached_property

from flowprice.documents.mistakes import Mistake, shown
from flowprice.documents.table import Table

_MARKS = {".": ".", "point": ".", "dot": ".", "period": ".", ",": ",", "comma": ","}
_SPACERS = " '\u2019\xa0\u2009\u202f"
# East Asian keyboards type full-width signs. Unicode's own folding would also turn 10² into 102.
_TO_ASCII = {ord(sign) + 0xFEE0: sign for sign in "0123456789.,+-"} | {0x2212: "-"}
_NUMERAL = {
    mark: re.compile(
        rf"([-+]?)(\d*|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{2,3}})*[{group}{_SPACERS}]\d{{3}})"
        rf"(?:[{mark}](\d*))?([eE][-+]?\d+)?\s*([^\W\d_]*)"
    )
    for mark, group in (".,", ",.")
}
# Most cells: digits and perhaps a point that cannot be a thousands separator.
_PLAIN = re.compile(r"\d+|(?![1-9]\d{0,2}\.\d{3}$)\d+\.\d+")


def decimal_mark(choice: str | None) -> str | None:
    if choice is not None and choice.lower() not in _MARKS:
        raise Mistake(f"the decimal mark must be point or comma, not {shown(choice)}")
    return choice and _MARKS[choice.lower()]


class Numerals:
    """Reads ``1,234`` by what the table's other numbers show, and never by a guess."""

    def __init__(self, table: Table, columns: Collection[str], mark: str | None = None) -> None:
        self._table, self._columns, self._chosen = table, columns, mark

    def plain(self, cell: str) -> str:
        """The cell with a decimal point, no thousands separators, and any unit still after it."""
        if self._chosen != "," and _PLAIN.fullmatch(cell):
            return cell
        readings = _readings(cell)
        if not readings:
            return cell
        if self._chosen and self._chosen not in readings:
            cause = f"{shown(cell)} is not a number with {self._chosen!r} as its decimal mark"
            raise Mistake(cause)
        if len(set(readings.values())) == 1:
            return readings.popitem()[1]
        return readings[self._chosen or self._mark_for(cell, readings)]

    def _mark_for(self, cell: str, readings: dict[str, str]) -> str:
        if self._no_cell_has_a_comma:
            return "."
        marks = self._marks_in_use
        if len(marks) == 1:
            return next(iter(marks))
        if not marks and self._table.header.delimiter == "," and "," not in cell:
            return "."
        raise Mistake(
            f"{shown(cell)} is ambiguous: pass --decimal point if it is {readings['.']},"
            f" or --decimal comma if it is {readings[',']}"
        )

    @cached_property
    def _no_cell_has_a_comma(self) -> bool:
        """True of the usual file, which is spared a second pass."""
        return self._table.header.delimiter == "," and '"' not in self._table.text

    @cached_property
    def _marks_in_use(self) -> set[str]:
        """The marks of the cells that can be read in only one way."""
        marks: set[str] = set()
        for _, row in self._table.rows():
            for cell in (row[column] for column in self._columns if column in row):
                if ("," in cell or ("." in cell and "." not in marks)) and (
                    len(readings := _readings(cell)) == 1
                ):
                    marks.update(readings)
        return marks


def _readings(cell: str) -> dict[str, str]:
    """What the cell says under each decimal mark that makes it a number."""
    readings = {}
    cell = cell.translate(_TO_ASCII).removeprefix("'")
    for mark, numeral in _NUMERAL.items():
        if (match := numeral.fullmatch(cell)) and (match[2] or match[3]):
            sign, whole, fraction, exponent, unit = match.groups("")
            digits = whole if whole.isdecimal() else re.sub(r"\D", "", whole)
            readings[mark] = f"{sign}{digits}{fraction and '.'}{fraction}{exponent}{unit}"
    return readings
