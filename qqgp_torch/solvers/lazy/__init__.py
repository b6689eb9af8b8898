"""Conjugate gradients on a matrix that is never stored."""
