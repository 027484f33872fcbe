"""Detecting a file's format and encoding by its content, since exports are often misnamed, as text saved as .xls is."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import chardet
import numpy as np

from casp_keras.core.errors import CaspError, warn

_BINARY_FORMATS = {b"PAR1": "parquet", b"\xd0\xcf\x11\xe0": "xls", b"PK\x03\x04": "xlsx"}
_JSON = r'\s*((\[\s*)?\{\s*["}]|\[\s*\[|\[\s*\]\s*$)'
_MARKUP = r"(?i)\s*(<(\?xml|!doctype|html|head|body|table|meta|style|div)\b|MIME-Version:|%PDF-)"
_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# The code pages that spreadsheets save in. Without ISO's Turkish, chardet takes Windows's Turkish for Icelandic.
_CODE_PAGES = ["cp850", "cp874", "cp932", "cp949", "gb18030", "big5hkscs", "mac-roman"]
_CODE_PAGES += ["iso8859-9", *(f"cp{page}" for page in range(1250, 1258))]
# Long stretches of dates and numbers would drown the few accents that tell code pages apart.
_ASCII_KEPT = 4
_EXAMPLE = re.compile(r"\w{0,9}[^\0-\x7f]\w{0,9}")
_BYTE_ORDER_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")


class TextFile(NamedTuple):
    path: Path
    raw: bytes
    encoding: str
    is_json: bool = False

    @classmethod
    def read(cls, path: Path, stated: str | None) -> "TextFile":
        """Read a file in the `stated` encoding, unless it has a byte-order mark, and otherwise in the likeliest."""
        raw = path.read_bytes().rstrip(b"\x1a")
        encoding = stated if stated and not raw.startswith(_BYTE_ORDER_MARKS) else _likeliest_encoding(raw)
        try:
            text = raw.decode(encoding) if encoding else "\0"
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            raise CaspError(f"Line {line} of {path} is not {encoding}. Save the file again as UTF-8.") from error
        if encoding is None or "\0" in text or re.match(_MARKUP, text):
            found = (
                "packed, of another kind, or damaged by a NUL character"
                if "\0" in text
                else "a web page (HTML), XML or PDF"
            )
            raise CaspError(f"A table is CSV, TSV, xlsx, xls, JSON or Parquet, but {path} is {found}. Save it as one.")
        if encoding not in (stated, *_UNICODE) and (accent := re.search(r"[^\0-\x7f]", text)):
            example = _EXAMPLE.findall(text, max(accent.start() - 9, 0), accent.end() + 20)
            # Where Western European gives the same text, nothing speaks for another code page.
            encoding = "cp1252" if encoding == "cp1252" or raw.decode("cp1252", "replace") == text else encoding
            warn(
                f"{path} is not UTF-8, and was read as {encoding}, which gives {example[0]!r}. "
                "If that is wrong, name the code page with --encoding (read_table's encoding)."
            )
        return cls(path, raw, encoding, is_json=re.match(_JSON, text) is not None)

    def lines(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.raw), self.encoding, newline="")

    def encoded(self, text: str) -> bytes:
        """Encode a new text for this file. ASCII may widen to UTF-8, which Excel garbles without a byte-order mark."""
        try:
            return text.encode("utf-8-sig" if self.encoding == "ascii" and not text.isascii() else self.encoding)
        except UnicodeEncodeError as error:
            lacking = f"{self.encoding}, which has no {error.object[error.start]!r}"
            raise CaspError(f"{self.path} is in {lacking}. Name its --encoding, or save it as UTF-8.") from error


def binary_format(path: Path) -> str | None:
    """Return "xlsx", "xls" or "parquet", or None for any other file."""
    with path.open("rb") as file:
        return _BINARY_FORMATS.get(file.read(4))


def _without_long_ascii(raw: bytes) -> bytes:
    """Cut each stretch of ASCII down to its ends."""
    codes = np.frombuffer(raw, np.uint8)
    is_other = codes.view(np.int8) <= 0
    is_kept = is_other.copy()
    is_kept[:_ASCII_KEPT] = is_kept[-_ASCII_KEPT:] = True
    for step in range(1, _ASCII_KEPT + 1):
        is_kept[step:] |= is_other[:-step]
        is_kept[:-step] |= is_other[step:]
    return codes[is_kept].tobytes()


def _likeliest_encoding(raw: bytes) -> str | None:
    sample = _without_long_ascii(raw)
    names = _UNICODE + _CODE_PAGES
    return chardet.detect(sample, max_bytes=len(sample) + 1, compat_names=False, include_encodings=names)["encoding"]
