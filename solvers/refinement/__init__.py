"""From one start to the best answer that it leads to."""
