"""Why there is no solution, or no accurate one, in the user's names and times."""
