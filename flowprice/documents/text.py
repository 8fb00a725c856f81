"""From a file's bytes to its text. Every reader starts here."""

import codecs
import os
import re
from pathlib import Path

from flowprice.documents.mistakes import Mistake, note, shown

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
_ACCENTED_WORD = re.compile(r"(?<![A-Za-z])[A-Za-z]*+[^\x00-\x7f][A-Za-z\x80-\uffff]*")
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœµ€°ºª§·…\xa0\u2013\u2014\u2018\u2019\u201c\u201d"
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The file's text with plain line ends. A byte-order mark outranks ``encoding``."""
    data = _read_bytes(Path(path))
    if data.startswith(_WORKBOOKS):
        raise Mistake("this is a workbook or an archive; save the sheet as CSV")
    text = _decode(data, _marked_encoding(data) or encoding, os.fspath(path))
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


def _decode(data: bytes, encoding: str | None, origin: str) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    except (LookupError, ValueError):
        raise Mistake(f"unknown encoding {shown(encoding)}; try utf-8 or cp1252") from None
    if encoding:
        raise Mistake(f"this is not {encoding} text, or it is cut short", line=line)
    return _decode_western(data, origin)


def _decode_western(data: bytes, origin: str) -> str:
    """Nothing marks a code page, so the usual one is taken only if all its words look right."""
    text = data.decode("cp1252", "replace")
    if _BINARY.search(text, 0, 4096):
        raise Mistake("this is not a text file")
    example = ""
    for match in _ACCENTED_WORD.finditer(text):
        example = example or match[0]
        if not _looks_western(match[0]):
            raise Mistake(
                f"the text is not UTF-8, and as cp1252 it would read {shown(match[0])}; save it as"
                " UTF-8, or name a scenario's code page with --encoding (cp1250, cp1251, cp932,"
                " mac_roman, ...)",
                line=text.count("\n", 0, match.start()) + 1,
            )
    note(origin, f"read as cp1252; if {shown(example)} looks wrong, pass --encoding")
    return text


def _looks_western(word: str) -> bool:
    if re.search(r"[^\x00-\x7f]{3}|[a-z][À-Þ]|.[À-Þ][a-z]", word):
        return False
    if len(word) > 1 and not re.search("[A-Za-z]", word):
        return False
    return all(letter.isascii() or letter.lower() in _WESTERN for letter in word)
