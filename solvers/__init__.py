"""IPOPT, the refinement loop, indirect cross-checks, sweeps and fits."""

from transcribe.solvers import indirect

__all__ = ["indirect"]
