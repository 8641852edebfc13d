"""Dynamic programming on a grid of the states that matter."""
