"""The formulas of a sheet whose results are not stored in the workbook.

openpyxl gives None both for these and for a stored empty string. So they are looked for in the
workbook's XML, as ECMA-376 lays it out.
"""

from __future__ import annotations

import posixpath
from collections.abc import Iterator
from xml.etree import ElementTree
from zipfile import ZipFile


def unsaved_cells(archive: ZipFile, sheet: str) -> list[tuple[int, int]]:
    """The row and column of each, from one."""
    book = next(part for kind, part in _links(archive, "").values() if kind == "officeDocument")
    root = ElementTree.fromstring(archive.read(book))
    entry = next(each for each in root.iterfind("{*}sheets/*") if each.get("name") == sheet)
    link = next(value for name, value in entry.items() if name.endswith("}id"))
    results = dict(_results(archive, _links(archive, book)[link][1]))
    # Some libraries store 0 for every formula, and ask whoever opens the file to calculate them.
    is_stale = any(
        each.get("fullCalcOnLoad") in ("1", "true") for each in root.iterfind("{*}calcPr")
    )
    if is_stale and set(results.values()) <= {"0", "0.0", None}:
        return list(results)
    return [place for place, result in results.items() if result is None]


def _links(archive: ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """The kind and path of each part that this one refers to."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", name + ".rels")))
    return {
        each.attrib["Id"]: (
            posixpath.basename(each.attrib["Type"]),
            posixpath.normpath(posixpath.join(folder, each.attrib["Target"])).lstrip("/"),
        )
        for each in links
    }


def _results(archive: ZipFile, part: str) -> Iterator[tuple[tuple[int, int], str | None]]:
    """Each formula's place and stored result. A row or cell with no place follows the last."""
    from openpyxl.utils.cell import coordinate_to_tuple

    row = 0
    with archive.open(part) as file:
        for _, element in ElementTree.iterparse(file):
            if not element.tag.endswith("}row"):
                continue
            row, column = int(float(element.get("r", row + 1))), 0
            space = element.tag.removesuffix("row")
            for cell in element:
                column = coordinate_to_tuple(place)[1] if (place := cell.get("r")) else column + 1
                if cell.find(space + "f") is not None and cell.find(space + "is") is None:
                    result = cell.findtext(space + "v")
                    # Only a string can be empty.
                    yield (row, column), result if result or cell.get("t") == "str" else None
            element.clear()
