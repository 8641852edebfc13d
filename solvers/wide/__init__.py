"""Look beyond the nearest optimum, for other strategies."""
