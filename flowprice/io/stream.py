"""The lines of a text file that may be compressed, and too large to hold in memory."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from flowprice.io.errors import DocumentError
from flowprice.io.text import marked_encoding, reading, require_text

MAX_LINES = 100_000_000
MAX_LINE_LENGTH = 2**20

_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OR_WESTERN = "flowprice.cp1252"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_OR_WESTERN, _as_western)


@contextmanager
def open_lines(path: Path) -> Iterator[Iterator[str]]:
    """Lines with plain ends. Bytes that are not UTF-8 are read as cp1252."""
    with reading(path), ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        try:
            for mark, unpack in _UNPACKERS.items():
                if raw.peek(8).startswith(mark):
                    raw = stack.enter_context(unpack(raw))
            start = raw.peek(4096)[:4096]
            encoding = marked_encoding(start) or "utf-8"
            require_text(start, start.decode(encoding, "ignore"))
            text = stack.enter_context(io.TextIOWrapper(raw, encoding, _OR_WESTERN))
            yield chain.from_iterable(_blocks(text))
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile):
            raise DocumentError("the compressed file is damaged or cut short") from None


def _blocks(text: io.TextIOWrapper) -> Iterator[list[str]]:
    count = 0
    while block := text.read(2**18):
        rest = text.readline(MAX_LINE_LENGTH)
        # Joined files repeat their byte-order mark, and old Windows tools end one with Ctrl-Z.
        lines = io.StringIO((block + rest).replace("\ufeff", "").removesuffix("\x1a")).readlines()
        count += len(lines)
        if len(rest) == MAX_LINE_LENGTH:
            cause = f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters"
            raise DocumentError(cause, line=count)
        if count > MAX_LINES:
            raise DocumentError(f"the file has more lines than the limit of {MAX_LINES:,}")
        yield lines
