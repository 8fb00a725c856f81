"""CSV that a spreadsheet opens without running any of it."""

import csv
import io
import re
from collections.abc import Iterable

# Text that already starts with apostrophes gets one more, so that the guard can be taken off again.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def csv_text(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """Numbers are written exactly, None as an empty cell, and a would-be formula as text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_guarded, header))
    writer.writerows(map(_guarded, row) for row in rows)
    return text.getvalue()


def unguarded(cell: str) -> str:
    """The text that ``csv_text`` was given for this cell."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
