"""Ways to score a process on runs and to condition it on them."""
