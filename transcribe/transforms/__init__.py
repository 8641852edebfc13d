"""Rewrites of a problem as a simpler one. Each is a `Transform`."""
