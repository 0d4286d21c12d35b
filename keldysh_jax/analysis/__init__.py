"""The solution object, and all that is read from it."""
