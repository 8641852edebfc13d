"""Parameters and states from noisy data, and what the data leave open."""
