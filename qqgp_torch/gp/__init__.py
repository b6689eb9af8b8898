"""Gaussian processes: their runs, parameters and posteriors, and what solvers and inference methods offer."""
