"""Ways to solve what the collocation cannot take as it is, by solving problems that it can."""
