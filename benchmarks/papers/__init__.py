"""Studies that redo the figures and tables of the papers."""
