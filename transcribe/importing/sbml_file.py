"""Read a file as a valid document of core SBML, or say why it is not one."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path
from typing import Any
from xml.parsers import expat

from transcribe.errors import ModelError

# These only draw or group a model, so they leave its mathematics as it is.
_HARMLESS_PACKAGES = ("core", "layout", "render", "groups")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)")
# The specification's rules that leave the mathematics clear when broken: on annotations, on notes,
# and that a reaction lists each species in its kinetic law.
_HARMLESS_RULES = (*range(10401, 10405), *range(10801, 10806), 21121)
_MOST_FAULTS_SHOWN = 3
# libsbml reads by recursion, and crashes where elements are nested some thousands deep.
_DEEPEST = 1000


def read(source: Any) -> Any:
    """A libsbml document. Its parts are valid only while it is kept."""
    try:
        import libsbml
    except ImportError as error:
        raise ImportError(
            "Problem.from_sbml needs libsbml, from the extra 'sbml': "
            "pip install 'transcribe-ocp[sbml]', or pip install python-libsbml."
        ) from error
    if not isinstance(source, str | os.PathLike) or str(source).lstrip().startswith("<"):
        raise ModelError(f"Expected the path of an SBML file, but got {source!r:.60}.")
    path = Path(source).expanduser()
    text = _text_of(path)
    _check_outline(text, path)
    document = libsbml.readSBMLFromString(text)
    _refuse_faults(document, path)
    if document.getModel() is None:
        raise ModelError(f"{path} is SBML, but has no model in it.")
    for unneeded in ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE"):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{unneeded}"), False)
    document.checkConsistency()
    _refuse_faults(document, path)
    return document


def _text_of(path: Path) -> str:
    """libsbml reads only UTF-8, and cannot open every path on every system."""
    content = path.read_bytes()
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", content)
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode(
            "utf-16" if is_wide else declared[1].decode() if declared else "utf-8"
        )
    except (OSError, EOFError, zlib.error, UnicodeError, LookupError) as error:
        raise ModelError(
            f"{path} cannot be read as text ({error}). Expected SBML, which is XML, perhaps "
            "compressed by gzip. Unpack a .zip or .omex archive first."
        ) from None
    return '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(
        r"^\ufeff?(\s*<\?xml\s.*?\?>)?", "", text
    )


def _check_outline(text: str, path: Path) -> None:
    parser, depth = expat.ParserCreate(namespace_separator=" "), 0

    def enter(name: str, _: Any) -> None:
        nonlocal depth
        if not depth and (root := name.rpartition(" ")[2]) != "sbml":
            raise ModelError(f"{path} is XML, but not SBML: it starts with {root!r}, not 'sbml'.")
        if (depth := depth + 1) > _DEEPEST:
            raise ModelError(f"{path} has elements nested over {_DEEPEST} deep.")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def check_namespace(_: Any, address: str | None) -> None:
        if (found := _PACKAGE.match(address or "")) and found[1] not in _HARMLESS_PACKAGES:
            advice = " Flatten the model first, as libsbml can." * (found[1] == "comp")
            raise ModelError(
                f"{path} uses the package {found[1]!r}, which is not supported.{advice}"
            )

    def refuse_entity(name: str, *_: Any) -> None:
        raise ModelError(f"{path} declares the XML entity {name!r}, which SBML does not allow.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartNamespaceDeclHandler, parser.EntityDeclHandler = check_namespace, refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"{path} is not XML, and so not SBML: {error}.") from None


def _refuse_faults(document: Any, path: Path) -> None:
    faults = [
        f"\n  line {each.getLine()}: {each.getShortMessage()}. "
        + " ".join(each.getMessage().strip().rpartition("\n")[2].split())
        for each in map(document.getError, range(document.getNumErrors()))
        if (each.isError() or each.isFatal()) and each.getErrorId() not in _HARMLESS_RULES
    ]
    if faults:
        raise ModelError(f"{path} is not valid SBML:{''.join(faults[:_MOST_FAULTS_SHOWN])}")
