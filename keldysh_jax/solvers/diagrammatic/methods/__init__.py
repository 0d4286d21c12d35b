"""Hartree, PT2, parquet and their approximations, on one grid. They return a status."""
