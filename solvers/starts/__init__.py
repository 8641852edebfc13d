"""Starting trajectories, made from the problem alone or from an earlier solution."""
