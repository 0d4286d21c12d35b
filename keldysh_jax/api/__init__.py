"""The public solvers. Each validates, calls a solver and wraps its state in a solution."""
