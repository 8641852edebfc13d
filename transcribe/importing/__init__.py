"""Models as people have them: a right-hand side for SciPy, or a file in SBML."""
