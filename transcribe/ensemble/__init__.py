"""One policy in many cases at once."""
