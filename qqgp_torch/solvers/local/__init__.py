"""Methods that krige each new row from a subset of the runs."""
