"""Curves over a mesh: what every guess, simulation and solution is made of."""
