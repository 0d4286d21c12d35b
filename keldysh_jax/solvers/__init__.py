"""One folder for each family of solvers. `options/solver_table.py` lists them."""
