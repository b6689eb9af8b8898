"""Linear algebra that knows no kernel: factorisations, iterative solves, neighbours and memory budgets."""
