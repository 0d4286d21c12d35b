"""Frequency axes, interpolation, quadrature and their placement on devices. No physics."""
