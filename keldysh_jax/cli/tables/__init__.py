"""Reading data tables."""
