"""Feedback laws as tables on a grid: how they are read, drawn and kept."""
