"""Self-energy, propagator and vertex, and the three operations on them: bubble, crossing, loop."""
