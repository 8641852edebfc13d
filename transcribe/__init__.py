from pathlib import Path
if not (Path(__file__).parent / "solvers").is_dir():
    __path__.append(str(Path(__file__).parent.parent))
from transcribe.modelling.problem import Problem
