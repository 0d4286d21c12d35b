"""Σ and G in either formalism, and the conventions for spin and channels."""
