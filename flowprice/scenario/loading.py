"""Finding a scenario and telling its format."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flowprice.documents import Document
from flowprice.scenario.model import Scenario
from flowprice.scenario.schema import from_document

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | Scenario

EXAMPLES = {path.stem: path for path in sorted(Path(__file__).parents[1].glob("examples/*.yaml"))}


def load(
    source: ScenarioSource, *, encoding: str | None = None, decimal: str | None = None
) -> Scenario:
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        with Document("scenario").naming_mistakes():
            return from_document(source, "scenario")
    path = Path(source)
    document = Document.read(path if path.is_file() else EXAMPLES.get(str(source), path), encoding)
    with document.naming_mistakes():
        return from_document(document.parse(), path.stem)
