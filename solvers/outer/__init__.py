"""The chain of transforms, and the loops that propose one transform after another."""
