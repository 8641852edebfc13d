"""IPOPT, the refinement loop, indirect cross-checks, sweeps and fits."""
