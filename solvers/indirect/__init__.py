"""Cross-checks by Pontryagin's principle, derived from the same Problem.

They cover box controls with a regular Hamiltonian and impulses at fixed times. Anything else
raises a ModelError that says why.
"""

from transcribe.solvers.indirect.boundary_value import boundary_value_problem
from transcribe.solvers.indirect.forward_backward import forward_backward_sweep

__all__ = ["boundary_value_problem", "forward_backward_sweep"]
