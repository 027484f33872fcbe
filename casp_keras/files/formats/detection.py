"""A file's format, by its content. Exports are often named for another, such as a web page saved as .xls."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from casp_keras.core.errors import CaspError

READ = "CSV, TSV, xlsx, xls, JSON or Parquet"
_BY_BYTES = {
    b"PAR1": "parquet",
    b"\xd0\xcf\x11\xe0": "xls",
    b"ARROW1": "an Arrow or Feather file",
    b"FEA1": "an Arrow or Feather file",
    b"\xff\xff\xff\xff": "an Arrow stream",
    b"Obj\x01": "an Avro file",
    b"%PDF-": "a PDF document",
    b"SQLite format 3": "an SQLite database",
    b"\x00\x01\x00\x00Standard": "an Access database",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"\x89HDF": "an HDF5 file",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"\x1f\x8b": "packed with gzip",
    b"BZh91": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
}
_BY_TEXT = {
    r'(\[\s*)?\{\s*["}]|\[\s*\[|\[\s*\]\s*$': "json",
    r"(?is)(<\?xml.{,200}?>\s*)?<(!doctype html|html|head|body|table|meta|style|div)\b": "a web page (HTML)",
    r"MIME-Version:": "a web page (MHTML)",
    r"<\?xml|<(\w+)[^>]*>\s*<\w": "an XML file",
    r"\{\\rtf": "an RTF document",
    r"BEGIN:VCALENDAR": "an iCalendar file",
    r"(MSH|FHS)\|\^~": "an HL7 message",
}
_BY_MEMBER = {
    "xl/workbook.bin": "a binary workbook (xlsb)",
    "word/document.xml": "a Word document",
    "[Content_Types].xml": "xlsx",
    "content.xml": "an OpenDocument file (ods)",
    "Index/Document.iwa": "an Apple Numbers file",
}


def format_of(path: Path) -> str:
    """One of "text", "xlsx", "xls", "json" and "parquet". Any other is refused by name."""
    with path.open("rb") as file:
        head = file.read(2000)
    # Without its zeros and its byte-order mark, the ASCII of UTF-16 shows too.
    text = head.replace(b"\0", b"").decode("ascii", errors="ignore").lstrip()
    found = _format_of_archive(path) if head.startswith(b"PK\x03\x04") else None
    found = found or next((name for start, name in _BY_BYTES.items() if head.startswith(start)), None)
    found = found or next((name for pattern, name in _BY_TEXT.items() if re.match(pattern, text)), "text")
    if found not in ("text", "xlsx", "xls", "json", "parquet"):
        remedy = "Unpack it" if re.search("packed|archive", found) else "Open it, and save it as one of those"
        raise CaspError(f"A table must be a {READ} file, but {path} is {found}. {remedy}.")
    return found


def _format_of_archive(path: Path) -> str:
    with suppress(zipfile.BadZipFile, ValueError, NotImplementedError), zipfile.ZipFile(path) as archive:
        members = set(archive.namelist())
        return next((name for member, name in _BY_MEMBER.items() if member in members), "a zip archive")
    return "xlsx"  # Whose reader says that it is damaged.
