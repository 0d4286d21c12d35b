"""The hierarchical equations of motion: numerically exact, on the real axis, at any coupling."""
