"""The rest of a paper, from the same declaration: formulas, equilibria, R0 and comparisons."""

from transcribe.analysis.comparisons.pareto import pareto
from transcribe.analysis.comparisons.prcc import prcc
from transcribe.analysis.comparisons.strategies import strategies
from transcribe.analysis.optimality import conditions
from transcribe.analysis.steady.equilibria import equilibria
from transcribe.analysis.steady.reproduction import reproduction_number

__all__ = ["conditions", "equilibria", "pareto", "prcc", "reproduction_number", "strategies"]
