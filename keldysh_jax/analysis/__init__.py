"""The path under which releases 1 and 2 offered `export.write_columns`."""
