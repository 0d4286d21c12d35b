"""The three operations on a vertex: bubble, crossing and loop."""
