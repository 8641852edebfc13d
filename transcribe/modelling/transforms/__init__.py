"""Rewrites of a statement that are easier to solve, or that answer another question."""
