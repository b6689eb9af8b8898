"""Noise models, trends and log densities."""
