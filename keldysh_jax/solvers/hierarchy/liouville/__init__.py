"""The space in which the hierarchy lives, its generator A, and the resolvent (−iz − A)⁻¹."""
