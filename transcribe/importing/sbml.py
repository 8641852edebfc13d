"""A problem from a file in SBML. libsbml is loaded only once that is asked for."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from transcribe.errors import ModelError
from transcribe.host import guest
from transcribe.importing.sbml_file import read
from transcribe.modelling.case import as_mapping
from transcribe.modelling.problem import Problem


@guest
def from_sbml(source: Any, controls: Any) -> Problem:
    document = read(source)
    from transcribe.importing.sbml_problem import problem_of

    model = document.getModel()
    try:
        return problem_of(
            model, model.getId() or Path(source).stem, as_mapping(controls, "controls")
        )
    except RecursionError:
        raise ModelError(f"The formulas in {source} are nested too deeply to follow.") from None
