"""The four-point vertex of the hierarchy, as a few small tensors."""
