"""Models as epidemic modellers write them. Each says what is its source's and what is ours."""

from transcribe.problems.epidemics.endemic import cholera, dengue
from transcribe.problems.epidemics.lockdowns import (
    acemoglu_targeted,
    flatten_curve,
    kantner,
    miclo,
    morris_fixed,
    sidthe,
)
from transcribe.problems.epidemics.provinces import italy
from transcribe.problems.epidemics.vaccines import bubar, delayed_vaccination, stockpile

__all__ = [
    "acemoglu_targeted",
    "bubar",
    "cholera",
    "delayed_vaccination",
    "dengue",
    "flatten_curve",
    "italy",
    "kantner",
    "miclo",
    "morris_fixed",
    "sidthe",
    "stockpile",
]
