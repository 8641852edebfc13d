"""How an optimal policy changes with a parameter or a state, from its optimality conditions."""
