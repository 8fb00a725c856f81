"""Finding a scenario and telling its format."""

import gc
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flowprice.documents import Document
from flowprice.documents.mistakes import Mistake, closest, shown
from flowprice.documents.numerals import decimal_mark
from flowprice.scenario.csv_reading import read_csv
from flowprice.scenario.model import Scenario
from flowprice.scenario.schema import from_document
from flowprice.scenario.sizing import check_text_size

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | Scenario

EXAMPLES = {path.stem: path for path in sorted(Path(__file__).parents[1].glob("examples/*.yaml"))}

_NOT_CSV = re.compile(r"""\A\s*\{|^ *["']?(sources|nodes)["']? *:""", re.MULTILINE)


def load(
    source: ScenarioSource, *, encoding: str | None = None, decimal: str | None = None
) -> Scenario:
    """The scenario in a YAML, JSON or CSV file, a bundled example or a mapping.

    ``encoding`` and ``decimal`` ("point" or "comma") settle what a file leaves ambiguous.
    Raises InputError with the place and the cause of any mistake.
    """
    if isinstance(source, Scenario):
        return source
    with Document("scenario").naming_mistakes():
        mark = decimal_mark(decimal)
        if not isinstance(source, str | os.PathLike):
            return from_document(source, "scenario")
    document = Document.read(_locate(os.fspath(source)), encoding)
    name = "".join(filter(str.isprintable, Path(source).stem)) or "scenario"
    with document.naming_mistakes(), _collector_paused():
        if _is_csv(document):
            return read_csv(document, name, mark)
        check_text_size(document.text)
        return from_document(document.parse(), name)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A large file makes millions of objects and no cycles; searching them would only cost time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _locate(source: str) -> str | Path:
    """A file outranks a bundled example of the same name."""
    # Unlike Path's methods, these two never raise on an impossible path.
    if source in EXAMPLES and not os.path.isfile(source):  # noqa: PTH113
        return EXAMPLES[source]
    if os.path.lexists(source) or "/" in source:
        return source
    cause = f"no such file or bundled example ({', '.join(EXAMPLES)})"
    if example := closest(source, EXAMPLES):
        cause += f"; did you mean {shown(example)}?"
    raise Mistake(cause).error(source or "''")


def _is_csv(document: Document) -> bool:
    suffix = Path(document.origin).suffix.lower()
    if suffix in (".csv", ".tsv", ".json", ".yaml", ".yml"):
        return suffix in (".csv", ".tsv")
    return not _NOT_CSV.search(document.text)
