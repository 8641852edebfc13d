"""Integration of a model under a fixed policy."""
