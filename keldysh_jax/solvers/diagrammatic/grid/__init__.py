"""The nodes of the vertex, and how they follow the model."""
