"""The choice of the modes and the depth, and the estimate of their errors."""
