"""Names in LaTeX. Whatever a name has in it stays text, and is never read as markup."""

from __future__ import annotations

import re

_SMALL = """alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu
nu xi pi rho sigma tau upsilon phi varphi chi psi omega"""
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = {name: f"\\{name}" for name in f"{_SMALL} {_CAPITAL}".split()}
# The usual ways around Python's keyword.
_GREEK |= {"lamda": r"\lambda", "lambda_": r"\lambda", "lam": r"\lambda"}
# LaTeX and MathJax read these differently inside \text, so they are written as mathematics. The
# braces keep a < from starting an HTML tag.
_SPECIAL = {
    **{each: f"\\{each}" for each in "_%&#${}"},
    **{each: f"{{{each}}}" for each in "<>|*[]"},
    "\\": r"{\backslash}",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "`": "{'}",
    '"': "{''}",
}
_STEM_AND_INDEX = re.compile(r"([A-Za-z]+)(?:(\d+)|_([A-Za-z0-9]+))?")


def words(text: str) -> str:
    printable = "".join(each if each.isprintable() else " " for each in text)
    parts = re.split(f"([{re.escape(''.join(_SPECIAL))}])", printable)
    return "".join(_SPECIAL.get(part) or f"\\text{{{part}}}" for part in parts if part)


def name(text: str, *indices: str) -> str:
    """As a paper would set it: beta_h as β with a subscript h. The `indices` join its subscript."""
    match = None if text in _GREEK else _STEM_AND_INDEX.fullmatch(text)
    stem, own = (match[1], match[2] or match[3]) if match else (text, None)
    subscripts = [_word(each) for each in (own, *indices) if each]
    return _word(stem) + (f"_{{{','.join(subscripts)}}}" if subscripts else "")


def _word(text: str) -> str:
    if text in _GREEK:
        return _GREEK[text]
    return text if re.fullmatch(r"[A-Za-z]|[0-9]+(,[0-9]+)*", text) else f"{{{words(text)}}}"
