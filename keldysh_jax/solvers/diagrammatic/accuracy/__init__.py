"""Refining the grid until the error that was asked for is reached."""
