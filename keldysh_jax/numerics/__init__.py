"""Maps, interpolation, quadrature, Hilbert transforms and linear solves, without physics."""
