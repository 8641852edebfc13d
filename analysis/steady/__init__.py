"""The model at rest: its equilibria, and whether a disease can invade them."""
