"""Hybridisation functions: formulas, tables and a user's own."""
