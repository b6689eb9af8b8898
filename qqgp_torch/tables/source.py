"""From a path or standard input to bytes, and from bytes to text."""

import codecs
import gzip
import io
import os
import re
import sys
import warnings
import zlib
from typing import IO

from ..errors import InputError, QQGPWarning, mention
from .limits import check_limit, check_unpacked

_BLOCK = 1 << 22
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    rb"%PDF-\d": "a PDF document",
    rb"MATLAB \d\.\d MAT": "a MATLAB .mat file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip",
    rb'(?s).{4}\x00{4}\{"': "a model file",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb"version https://git-lfs": "a Git LFS pointer",
}
# Western text has an accent or a unit sign here and there; any other script gives runs of them.
_NOT_WESTERN = re.compile(r"[^\x00-\x7fÀ-ÿŒœŠšŽž€£°µ²³±·§®™‰–—‘’“”\xa0]|[À-ÿ]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])")
# NUL padding, byte-order marks of joined files, zero-width spaces, direction marks, DOS end of file, colours.
_INVISIBLE = re.compile(r"[\x00\ufeff\u200b\u200e\u200f\x1a]|\x1b\[[0-9;]*m")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the content of a file, or of standard input for "-", unpacked if it is gzip."""
    try:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("Nothing is piped in.")
            content = _read_all(sys.stdin.buffer)
        else:
            check_limit("bytes", os.stat(path).st_size)
            with open(path, "rb") as stream:
                content = _read_all(stream)
    except OSError as error:
        raise InputError(f"{error.strerror or error}.") from None
    return _gunzip(content) if content.startswith(b"\x1f\x8b") else content


def _read_all(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    whole = io.BytesIO()
    while block := stream.read(_BLOCK):
        check_limit("bytes", whole.tell() + len(block))
        whole.write(block)
    return whole.getvalue()


def _gunzip(content: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            while stream.read(_BLOCK):  # measured before any of it is kept
                check_unpacked(stream.tell(), len(content))
            stream.rewind()
            return _read_all(stream)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged or cut short ({error}).") from None


def check_is_text(content: bytes) -> None:
    """Raise if a file is of a kind that is mistaken for a table."""
    for pattern, kind in _FOREIGN.items():
        if re.match(pattern, content[:200]):
            raise InputError(f"The file is {kind}. Tables are read from CSV or other text, .xlsx and Parquet.")


def decode(content: bytes, encoding: str | None = None, remedy: str | None = None) -> str:
    """Return a file's text without its invisible characters. A byte-order mark outranks `encoding`."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(content[:400])
    if encoding is None and re.search(rb"[\x01-\x08\x0e-\x19]", content[:2000]):
        raise InputError("The file is not text.")
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Examples are utf-8, cp1252, cp1251, gbk and cp932.") from None
    except UnicodeDecodeError as error:
        place = _place(content, error.start, encoding or "latin-1")
        if encoding is not None:
            raise InputError(f"The text is not valid {encoding} in {place}.") from None
        text = _western(content, place, remedy or f"Give {mention('encoding')}, such as cp1251")
    if text.isascii() and not any(character in text for character in "\x00\x1a\x1b"):
        return text
    return _INVISIBLE.sub("", text)


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _place(content: bytes, offset: int, encoding: str) -> str:
    before = content[:offset].decode(encoding, "replace")
    line = max(before.count("\n"), before.count("\r")) + 1
    return f"line {line} (byte 0x{content[offset]:02x})"


def _western(content: bytes, place: str, remedy: str) -> str:
    text = content.decode("cp1252", "replace")
    if _NOT_WESTERN.search(text) or re.search(rb"[\xc2\xc3][\x80-\xbf]", content):
        raise InputError(
            f"The text is not UTF-8 in {place}, and its encoding cannot be told. {remedy}, or save it as UTF-8."
        )
    first = next(re.finditer(r"[^\x00-\x7f]", text)).start()
    word = next(w for w in re.split(r"[,;\t\r\n]", text[max(first - 15, 0) : first + 15]) if not w.isascii())
    warnings.warn(
        f"The text is not UTF-8, so it was read as Windows-1252, giving {word!r} in {place}. {remedy}, if that is "
        "wrong.",
        QQGPWarning,
        stacklevel=2,
    )
    return text
