"""The rest of a paper, from the same declaration: formulas, equilibria, R0 and comparisons."""

from transcribe.analysis.comparisons.pareto import pareto
from transcribe.analysis.comparisons.prcc import prcc
from transcribe.analysis.comparisons.strategies import strategies

__all__ = ["pareto", "prcc", "strategies"]
