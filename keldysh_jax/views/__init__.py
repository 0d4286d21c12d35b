"""A result as a table, an xarray dataset, text columns or TRIQS objects."""
