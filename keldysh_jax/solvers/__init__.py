"""Hartree, PT2, parquet and the flows. They work on bare arrays and return a status."""
