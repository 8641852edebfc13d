"""Tables that compare many solves: strategies, trade-offs and uncertain parameters."""
