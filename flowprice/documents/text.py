"""From a file's bytes to its text. Every reader starts here."""

import codecs
import os
import re
from pathlib import Path

from flowprice.documents.mistakes import Mistake, shown

MAX_BYTES = 512 * 2**20

# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The file's text with plain line ends. A byte-order mark outranks ``encoding``."""
    data = _read_bytes(Path(path))
    if data.startswith(_WORKBOOKS):
        raise Mistake("this is a workbook or an archive; save the sheet as CSV")
    text = _decode(data, _marked_encoding(data) or encoding)
    if _BINARY.search(text, 0, 4096):
        raise Mistake("this is not a text file")
    # Old Windows tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if not text or text.isspace():
        raise Mistake("the file is empty")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _read_bytes(path: Path) -> bytes:
    too_large = Mistake(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    try:
        if path.is_dir():
            raise Mistake("this is a directory, not a file")
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        data = bytearray()
        with path.open("rb") as stream:  # A pipe tells no size.
            while len(data) <= MAX_BYTES and (block := stream.read(2**20)):
                data += block
    except FileNotFoundError:
        raise Mistake("no such file") from None
    except (OSError, ValueError) as error:
        raise Mistake(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_BYTES:
        raise too_large
    return bytes(data)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in its zero bytes: every other one, for digits and punctuation.
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 3 + even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 3 + odd.count(0):
        return "utf-16-be"
    return None


def _decode(data: bytes, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise Mistake(f"this is not {encoding} text", line=line) from None
    except (LookupError, ValueError):
        raise Mistake(f"unknown encoding {shown(encoding)}; try utf-8 or cp1252") from None
    if _BINARY.search(data[:4096].decode("latin-1")):
        raise Mistake("this is not a text file")
    return data.decode("cp1252", "replace")
