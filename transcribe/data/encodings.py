"""From a text file's bytes to UTF-8, with one kind of line ending."""

from __future__ import annotations

import codecs
import collections
import re
from collections.abc import Iterator

from transcribe.errors import DataError

# Control characters that are taken out of every file, and so are free to serve as marks in it.
ZERO, END, GAP = "\x0e", "\x0f", "\x10"
INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a" + ZERO + END + GAP

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What text in another code page looks like when it is read as Windows-1252.
_GARBLED = re.compile(
    r"[^\x00-\x7f\xa0]{3}|[A-Za-z][‚ƒ„…†‡ˆ‰‹“”•˜™›¡-¬®-±³-¿×÷ŽŠŒŸ][a-z]|[a-z][À-Þ]|[a-z][‚ƒ„†‡ˆ‰Ž]"
)
# Bytes are decoded this many at a time, and an encoding is judged by one such piece.
_PIECE = 1 << 20


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Every line ends in one line feed, the last too."""
    if encoding := encoding or _marked(data):
        try:
            data = b"".join(piece.encode() for piece in _decoded(data, encoding))
        except (UnicodeError, LookupError, TypeError) as error:
            raise DataError(
                f"it cannot be read as {encoding} ({error}). Give the right encoding="
            ) from None
    if b"\0" in data:
        raise DataError("it is not text. Expected a CSV or an .xlsx file")
    if not encoding and not data.isascii():
        try:
            collections.deque(_decoded(data, "utf-8"), maxlen=0)
        except UnicodeDecodeError:
            data = _from_windows(data)
    for character in map(str.encode, INVISIBLE):
        # Looking for one byte is many times quicker than for several.
        if character[:1] in data:
            data = data.replace(character, b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") else data + b"\n"


def _marked(data: bytes) -> str | None:
    """By a byte-order mark, or by the zeros in every other byte of UTF-16."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    even, odd = (data[first:_PIECE:2].count(b"\0") for first in (0, 1))
    if even + odd > min(len(data), _PIECE) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoded(data: bytes, encoding: str, errors: str = "strict") -> Iterator[str]:
    """In pieces, since the whole may take four bytes a character."""
    pieces = (data[first : first + _PIECE] for first in range(0, len(data), _PIECE))
    return codecs.iterdecode(pieces, encoding, errors)


def _from_windows(data: bytes) -> bytes:
    pieces: list[bytes] = []
    is_judged = False
    for text in _decoded(data, "cp1252", "replace"):
        garbled = None if is_judged or text.isascii() else _GARBLED.search(text)
        is_judged |= not text.isascii()
        if (place := garbled.start() if garbled else text.find("\ufffd")) >= 0:
            line = 1 + sum(each.count(b"\n") for each in pieces) + text.count("\n", 0, place)
            _refuse_mixture(data, line)
            raise DataError(
                f"line {line} is neither UTF-8 nor plausible Windows-1252. Save it as UTF-8, or "
                "give encoding= its code page: Central European is 'cp1250', Cyrillic 'cp1251'"
            )
        pieces.append(text.encode())
    return b"".join(pieces)


def _refuse_mixture(data: bytes, line: int) -> None:
    """If the line that looks garbled is sound UTF-8, any code page would garble it."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        if (faulty := 1 + data.count(b"\n", 0, error.start)) > line:
            raise DataError(
                f"line {line} is UTF-8 but line {faulty} is not. Correct that line"
            ) from None
