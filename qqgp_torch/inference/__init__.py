"""Ways to estimate parameters."""
