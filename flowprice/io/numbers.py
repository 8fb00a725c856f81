"""Numbers in a table's cells, whichever decimal mark its spreadsheet used."""

import re
from functools import cached_property

from flowprice.errors import option
from flowprice.io.errors import DocumentError, shown
from flowprice.io.table import Table

_MARKS = {".": ".", "point": ".", "dot": ".", "period": ".", ",": ",", "comma": ","}
_SPACERS = " '\u2019\xa0\u2009\u202f"
# East Asian keyboards type full-width signs. Unicode's own folding would also turn 10² into 102.
_TO_ASCII = {ord(sign) + 0xFEE0: sign for sign in "0123456789.,+-"} | {0x2212: "-"}
_NUMBER = {
    mark: re.compile(
        rf"([-+]?)(\d*|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{2,3}})*[{group}{_SPACERS}]\d{{3}})"
        rf"(?:[{mark}](\d*))?([eE][-+]?\d+)?\s*((?:[^\W\d_]|/)[\w /]*)?"
    )
    for mark, group in (".,", ",.")
}
# Most cells: digits and perhaps a point that cannot be a thousands separator.
_PLAIN = re.compile(r"\d+|(?![1-9]\d{0,2}\.\d{3}$)\d+\.\d+")


def decimal_mark(choice: str | None) -> str | None:
    if choice is not None and choice.lower() not in _MARKS:
        raise DocumentError(f"the decimal mark must be point or comma, not {shown(choice)}")
    return choice and _MARKS[choice.lower()]


class NumberParser:
    """Reads ``1,234`` by the decimal mark of the table's other numbers, or refuses it."""

    def __init__(self, table: Table, mark: str | None = None) -> None:
        self._table, self._chosen = table, mark

    def plain(self, cell: str) -> str:
        """The cell with a decimal point, no thousands separators, and any unit still after it."""
        if self._chosen != "," and _PLAIN.fullmatch(cell):
            return cell
        found = readings(cell)
        if not found:
            return cell
        if self._chosen and self._chosen not in found:
            cause = f"{shown(cell)} is not a number with {self._chosen!r} as its decimal mark"
            raise DocumentError(cause)
        if len(set(found.values())) == 1:
            return found.popitem()[1]
        return found[self._chosen or self._mark_for(cell, found)]

    def _mark_for(self, cell: str, found: dict[str, str]) -> str:
        if self._no_cell_has_a_comma:
            return "."
        marks = self._marks_in_use
        if len(marks) == 1:
            return next(iter(marks))
        if not marks and self._table.header.delimiter == "," and "," not in cell:
            return "."
        raise DocumentError(
            f"{shown(cell)} is ambiguous:"
            f" pass {option('decimal', 'point')} if it is {found['.']},"
            f" or {option('decimal', 'comma')} if it is {found[',']}"
        )

    @cached_property
    def _no_cell_has_a_comma(self) -> bool:
        """True of most files, which then need no second pass."""
        return self._table.header.delimiter == "," and '"' not in self._table.text

    @cached_property
    def _marks_in_use(self) -> set[str]:
        """The marks of the cells that can be read in only one way."""
        marks: set[str] = set()
        for _, row in self._table.rows():
            for cell in (row[column] for column in self._table.columns.numeric if column in row):
                if ("," in cell or ("." in cell and "." not in marks)) and (
                    len(found := readings(cell)) == 1
                ):
                    marks.update(found)
        return marks


def readings(cell: str) -> dict[str, str]:
    """What the cell says under each decimal mark that makes it a number."""
    found = {}
    cell = cell.translate(_TO_ASCII).removeprefix("'")
    for mark, pattern in _NUMBER.items():
        if (match := pattern.fullmatch(cell)) and (match[2] or match[3]):
            sign, whole, fraction, exponent, unit = match.groups("")
            digits = whole if whole.isdecimal() else re.sub(r"\D", "", whole)
            found[mark] = f"{sign}{digits}{fraction and '.'}{fraction}{exponent}{unit}"
    return found
