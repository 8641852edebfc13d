"""Schemes, meshes and the nonlinear programme that they make of a model."""
