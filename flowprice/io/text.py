"""From a file's bytes to its text. Every reader starts here."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flowprice.errors import option
from flowprice.io.errors import DocumentError, note, shown

MAX_BYTES = 512 * 2**20

# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
ZIP = b"PK\x03\x04"
_WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")
_ACCENTED_WORD = re.compile(r"(?<![A-Za-z])[A-Za-z]*+[^\x00-\x7f][A-Za-z\x80-\uffff]*")
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœµ€°ºª§·…\xa0\u2013\u2014\u2018\u2019\u201c\u201d"
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")


def decode_text(data: bytes, encoding: str | None, origin: str) -> str:
    """A file's text with plain line ends. A byte-order mark overrides ``encoding``."""
    require_text(data, "")
    text = _decode(data, marked_encoding(data) or encoding, origin)
    require_text(data, text)
    # Old Windows tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    text = _unfenced(text)
    if not text or text.isspace():
        raise DocumentError("the file is empty")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def require_text(data: bytes, text: str) -> None:
    """Judges by the start of a file's bytes, and of what they decode to."""
    if data.startswith(_WORKBOOKS):
        raise DocumentError("this workbook or archive cannot be read here; save the sheet as CSV")
    if _BINARY.search(text, 0, 4096):
        raise DocumentError("this is not a text file")


def _unfenced(text: str) -> str:
    """Text copied from Markdown with its two ``` lines, which become empty ones."""
    opening = re.match(r"\s*(```[\w-]*)", text)
    if opening and (body := text[opening.end() :].rstrip()).endswith("\n```"):
        return text[: opening.start(1)] + body.removesuffix("```")
    return text


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Says in plain words why the block could not read the file."""
    try:
        if "\0" in str(path):
            raise OSError("embedded null byte")
        if path.is_dir():
            raise DocumentError("this is a directory, not a file")
        yield
    except FileNotFoundError:
        raise DocumentError("no such file") from None
    except (OSError, UnicodeEncodeError) as error:
        raise DocumentError(
            f"cannot be read: {getattr(error, 'strerror', None) or error}"
        ) from None


def read_bytes(path: Path) -> bytes:
    too_large = DocumentError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    with reading(path):
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        data = bytearray()
        with path.open("rb") as stream:  # A pipe tells no size.
            while len(data) <= MAX_BYTES and (block := stream.read(2**20)):
                data += block
    if len(data) > MAX_BYTES:
        raise too_large
    return bytes(data)


def marked_encoding(data: bytes) -> str | None:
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


def _decode(data: bytes, encoding: str | None, origin: str) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    except (LookupError, ValueError):
        raise DocumentError(f"unknown encoding {shown(encoding)}; try utf-8 or cp1252") from None
    if encoding:
        raise DocumentError(f"this is not {encoding} text, or it is cut short", line=line)
    return _decode_western(data, origin)


def _decode_western(data: bytes, origin: str) -> str:
    """Nothing marks a code page, so the usual one is taken only if all its words look right."""
    text = data.decode("cp1252", "replace")
    require_text(data, text)
    example = ""
    for match in _ACCENTED_WORD.finditer(text):
        example = example or match[0]
        if not _looks_western(match[0]):
            raise DocumentError(
                f"the text is not UTF-8, and as cp1252 it would read {shown(match[0])}; save it as"
                f" UTF-8, or name a scenario's code page with {option('encoding')}"
                " (cp1250, cp1251, cp932, mac_roman, ...)",
                line=text.count("\n", 0, match.start()) + 1,
            )
    note(origin, f"read as cp1252; if {shown(example)} looks wrong, pass {option('encoding')}")
    return text


def _looks_western(word: str) -> bool:
    if re.search(r"[^\x00-\x7f]{3}|[a-z][À-Þ]|.[À-Þ][a-z]", word):
        return False
    if len(word) > 1 and not re.search("[A-Za-z]", word):
        return False
    return all(letter.isascii() or letter.lower() in _WESTERN for letter in word)
