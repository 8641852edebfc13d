"""`solve` under a policy, or on random runs."""
