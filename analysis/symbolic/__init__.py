"""A problem in SymPy. Only these modules import it, and only when they are asked for."""
