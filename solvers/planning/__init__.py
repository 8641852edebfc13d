"""Plans for many futures, and from today on."""
