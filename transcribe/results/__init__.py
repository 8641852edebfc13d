"""Solutions, with their tables, plots and files."""
