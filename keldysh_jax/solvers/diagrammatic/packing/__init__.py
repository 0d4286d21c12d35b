"""How a vertex is stored under its symmetries, and unpacked into matrices."""
