"""Optimal control by direct transcription, with the evidence that the answer is right."""

from pathlib import Path as _Path

# In a checkout, `solvers`, `problems` and `analysis` lie beside this folder, not inside it.
if not (_Path(__file__).parent / "solvers").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

from transcribe import analysis, problems, solvers
from transcribe.analysis import showing as _showing
from transcribe.checking import check
from transcribe.comparing import compare
from transcribe.data.tables import read_table
from transcribe.errors import AccuracyWarning, DataError, ModelError, SolveError
from transcribe.importing import ode as _ode
from transcribe.importing import sbml as _sbml
from transcribe.laws.feedback import Feedback
from transcribe.loading import load
from transcribe.modelling.problem import Problem
from transcribe.modelling.problem import Translators as _Translators
from transcribe.results.solution import Derivatives as _Derivatives
from transcribe.results.solution import Solution
from transcribe.simulating import simulate
from transcribe.solvers.bellman.feedback import feedback
from transcribe.solvers.control.controller import controller
from transcribe.solvers.derivatives import policy as _policy
from transcribe.solvers.estimation.fit import fit
from transcribe.solvers.solve import solve
from transcribe.solvers.studies.multistart import multistart
from transcribe.solvers.studies.replan import replan
from transcribe.solvers.studies.sweep import sweep

Problem._translators = _Translators(
    _ode.from_ode, _sbml.from_sbml, _showing.as_text, _showing.as_latex
)
Solution._derivatives = _Derivatives(_policy.of_quantity, _policy.gain)

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "DataError",
    "Feedback",
    "ModelError",
    "Problem",
    "Solution",
    "SolveError",
    "analysis",
    "check",
    "compare",
    "controller",
    "feedback",
    "fit",
    "load",
    "multistart",
    "problems",
    "read_table",
    "replan",
    "simulate",
    "solve",
    "solvers",
    "sweep",
]
