"""Published costs, accuracy, and speed beside other tools."""
