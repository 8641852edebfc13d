"""Work that takes many solves: sweeps, searches for other optima, and fits."""
