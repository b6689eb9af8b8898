"""Models of curves: our own, and those of the thesis."""
