"""YAML and JSON files as people save them, with mistakes that name the place and the cause."""

from flowprice.documents.mistakes import Mistake
from flowprice.documents.reading import Document, read_document, read_model, validate

__all__ = ["Document", "Mistake", "read_document", "read_model", "validate"]
