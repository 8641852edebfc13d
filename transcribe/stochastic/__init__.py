"""Many runs under one policy, side by side: random ones, and a search's noise-free ones."""
