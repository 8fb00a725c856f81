"""Reading a YAML or JSON file, whichever it turns out to be."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from flowprice.io.errors import DocumentError, DuplicateKeyError, note, shown
from flowprice.io.json_syntax import parse_json
from flowprice.io.table import TableFinder
from flowprice.io.text import ZIP, decode_text, read_bytes
from flowprice.io.validation import Model, checked

_MAX_SEARCHED_LENGTH = 8 * 2**20
"""Finding a line means parsing again, which past this many characters is not worth the wait."""


@dataclass(frozen=True)
class Document:
    """A file's text, kept so that an error found in its values can be traced to a line."""

    origin: str
    text: str = ""
    is_sheet: bool = False

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        encoding: str | None = None,
        find: TableFinder | None = None,
    ) -> "Document":
        """With ``find``, the file may be a workbook, whose sheet with that table is read as CSV."""
        origin = os.fspath(path)
        with cls(origin).locating_errors():
            data = read_bytes(Path(path))
            if not (find and data.startswith(ZIP)):
                return cls(origin, decode_text(data, encoding, origin))
            from flowprice.io.workbook import sheet_text  # openpyxl is slow to import.

            sheet, text = sheet_text(data, find, origin)
            return cls(f"{origin}, sheet {shown(sheet)}", text, is_sheet=True)

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Turns an error raised in the block into an InputError with the file and the line."""
        try:
            yield
        except DocumentError as mistake:
            raise mistake.to_input_error(self.origin, self._line_of(mistake)) from None
        except MemoryError:
            cause = "there is not enough memory to read it"
            raise DocumentError(cause).to_input_error(self.origin) from None

    def note(self, doubt: DocumentError) -> None:
        """Tells of something that was read, but may be a mistake."""
        note(self.origin, doubt.cause, doubt.place, self._line_of(doubt))

    def _line_of(self, mistake: DocumentError) -> int | None:
        if mistake.line or not mistake.place or len(self.text) > _MAX_SEARCHED_LENGTH:
            return mistake.line
        from flowprice.io.yaml_syntax import line_of

        return line_of(self.text, mistake.place)

    def parse(self, *, pack: bool = False) -> object:
        """With ``pack``, some mappings may come as a ``FloatTable`` instead of a dict."""
        with self.locating_errors():
            value = self._json(pack) if re.match(r"\s*[{\[]", self.text) else self._yaml(pack)
            if value is None:
                raise DocumentError("the file is empty")
            return value

    @property
    def _is_named_json(self) -> bool:
        return Path(self.origin).suffix.lower() == ".json"

    def _yaml(self, pack: bool) -> object:
        from flowprice.io.yaml_syntax import YamlSyntaxError

        try:
            return _parsed_yaml(self.text, pack)
        except YamlSyntaxError:
            if self._is_named_json:
                return self._json(pack)  # Its message is the one that fits the file's name.
            raise

    def _json(self, pack: bool) -> object:
        try:
            return parse_json(self.text, pack=pack)
        except DuplicateKeyError as mistake:
            raise self._with_lines(mistake) from None
        except json.JSONDecodeError as error:
            if not self._is_named_json:
                return _parsed_yaml(self.text)
            cause = f"not valid JSON at column {error.colno}: {error.msg.removesuffix(' at')}"
            raise DocumentError(cause + _json_hint(error), line=error.lineno) from None

    def _with_lines(self, duplicate: DuplicateKeyError) -> DuplicateKeyError:
        """Most JSON is also YAML, whose parser does tell the lines."""
        try:
            _parsed_yaml(self.text[:_MAX_SEARCHED_LENGTH])
        except DocumentError as located:
            if isinstance(located, DuplicateKeyError) and located.key == duplicate.key:
                return located
        return duplicate


def _json_hint(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos], error.doc[error.pos : error.pos + 2]
    if after.startswith(("//", "/*", "#")):
        return "; JSON has no comments"
    if after.startswith(("}", "]")) and before.rstrip().endswith(","):
        return "; remove the comma after the last entry"
    return ""


def read_document(path: str | os.PathLike[str]) -> object:
    """The file's values. Keys are always text."""
    return Document.read(path).parse()


def read_model(path: str | os.PathLike[str], model: type[Model]) -> Model:
    document = Document.read(path)
    with document.locating_errors():
        return checked(document.parse(), model)


def validate(document: object, model: type[Model], origin: str) -> Model:
    """``document`` as a ``model``; ``origin`` says in messages where it came from."""
    with Document(origin).locating_errors():
        return checked(document, model)


def _parsed_yaml(text: str, pack: bool = False) -> object:
    from flowprice.io.yaml_syntax import parse_yaml  # PyYAML takes a megabyte of memory.

    return parse_yaml(text, pack=pack)
