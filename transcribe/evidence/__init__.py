"""How far a solution can be trusted: error estimates, arcs and checks."""
