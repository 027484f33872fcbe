"""A workbook as the zip archive that it is: parts to look up, a few to edit, and the rest to copy."""

import io
import posixpath
import zipfile
from typing import Any

from lxml import etree

Element = Any  # lxml has no public class for it.
MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"


class Archive:
    """The parts of an xlsx file. Those whose XML is not changed keep their bytes."""

    def __init__(self, raw: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(raw))
        self._trees: dict[str, Element] = {}

    def xml(self, part: str) -> Element:
        """Return the root of a part, to read or to edit."""
        if part not in self._trees:
            self._trees[part] = self._parsed(part)
        return self._trees[part]

    def raw(self, part: str) -> bytes:
        return self._zip.read(part)

    def related(self, part: str, kind: str) -> list[str]:
        """List the parts of a kind, such as "table", that this part refers to. The archive itself is the part ""."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        links = self._parsed(listing) if listing in self._zip.namelist() else []
        targets = [link.get("Target") for link in links if link.get("Type", "").endswith(f"/{kind}")]
        return [posixpath.normpath(posixpath.join("/", folder, target)).lstrip("/") for target in targets]

    @property
    def workbook(self) -> str:
        """The part that lists the sheets and the named ranges."""
        return self.related("", "officeDocument")[0]

    def packed(self) -> bytes:
        """Return the file with the edits."""
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as new:
            new.comment = self._zip.comment
            for member in self._zip.infolist():
                content = self._content(member.filename)
                copy = zipfile.ZipInfo(member.filename, member.date_time)
                new.writestr(copy, content, zipfile.ZIP_DEFLATED)
        return packed.getvalue()

    def _content(self, part: str) -> bytes:
        if part in self._trees and (edited := _serialised(self._trees[part])) != _serialised(self._parsed(part)):
            return edited
        return self.raw(part)

    def _parsed(self, part: str) -> Element:
        return etree.fromstring(self.raw(part), etree.XMLParser(resolve_entities=False))


def _serialised(root: Element) -> bytes:
    return etree.tostring(root.getroottree(), xml_declaration=True, encoding="UTF-8", standalone=True)
