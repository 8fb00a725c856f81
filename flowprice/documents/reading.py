"""Reading a YAML or JSON file, whichever it turns out to be."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from flowprice.documents.json_syntax import RepeatedKey, parse_json
from flowprice.documents.mistakes import Mistake
from flowprice.documents.text import read_text
from flowprice.documents.validation import Model, checked

_LONGEST_SEARCHED = 8 * 2**20
"""Finding a line means parsing again, which past this many characters is not worth the wait."""


@dataclass(frozen=True)
class Document:
    """A file's text, kept so that a mistake found in its values can be traced to a line."""

    origin: str
    text: str = ""

    @classmethod
    def read(cls, path: str | os.PathLike[str], encoding: str | None = None) -> "Document":
        origin = os.fspath(path)
        with cls(origin).naming_mistakes():
            return cls(origin, read_text(path, encoding))

    @contextmanager
    def naming_mistakes(self) -> Iterator[None]:
        """Turns a Mistake raised in the block into an InputError with the file and the line."""
        try:
            yield
        except Mistake as mistake:
            from flowprice.documents.yaml_syntax import line_of

            searchable = not mistake.line and len(self.text) <= _LONGEST_SEARCHED
            line = line_of(self.text, mistake.place) if searchable else None
            raise mistake.error(self.origin, line) from None

    def parse(self) -> object:
        with self.naming_mistakes():
            value = self._json() if re.match(r"\s*[{\[]", self.text) else self._yaml()
            if value is None:
                raise Mistake("the file is empty")
            return value

    @property
    def _is_named_json(self) -> bool:
        return Path(self.origin).suffix.lower() == ".json"

    def _yaml(self) -> object:
        try:
            return _parsed_yaml(self.text)
        except Mistake as mistake:
            if self._is_named_json and mistake.cause.startswith("not valid YAML"):
                return self._json()  # Its message is the one that fits the file's name.
            raise

    def _json(self) -> object:
        try:
            return parse_json(self.text)
        except RepeatedKey as mistake:
            raise self._with_lines(mistake) from None
        except json.JSONDecodeError as error:
            if not self._is_named_json:
                return _parsed_yaml(self.text)
            cause = f"not valid JSON at column {error.colno}: {error.msg.removesuffix(' at')}"
            raise Mistake(cause + _json_hint(error), line=error.lineno) from None

    def _with_lines(self, repeated: Mistake) -> Mistake:
        try:
            _parsed_yaml(self.text[:_LONGEST_SEARCHED])
        except Mistake as located:
            if located.cause.startswith(repeated.cause):
                return located
        return repeated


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
    with document.naming_mistakes():
        return checked(document.parse(), model)


def validate(document: object, model: type[Model], origin: str) -> Model:
    """``document`` as a ``model``; ``origin`` says in messages where it came from."""
    with Document(origin).naming_mistakes():
        return checked(document, model)


def _parsed_yaml(text: str) -> object:
    from flowprice.documents.yaml_syntax import parse_yaml  # A megabyte that JSON does not need.

    return parse_yaml(text)
