"""From a relaxed control to one on its levels."""
