"""Hamiltonians, with their baths and leads, and the regulators that deform them."""
